"""The command line: it reads the arguments, calls a workflow and prints the result."""
