"""The adjustment of two point lists: matching them, fitting them, and finding slips."""
