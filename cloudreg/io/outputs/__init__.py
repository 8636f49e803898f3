"""The one way to every output: nothing of the user's is replaced, and no result is left mixed."""
