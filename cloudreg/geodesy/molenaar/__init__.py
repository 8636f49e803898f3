"""Molenaar's theory of 1980: S-transformations, criterion matrices, and adjustment in steps."""
