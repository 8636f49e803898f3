"""Nearest points in a tree of boxes, and the planes through them."""
