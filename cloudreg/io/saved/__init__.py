"""The result files, each of which carries its format and version."""
