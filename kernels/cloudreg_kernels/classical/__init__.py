"""The papers' own algorithms, a file for each paper, with its equation numbers.

Each is written for one problem, on plain matrices, and callers `vmap` it.
"""
