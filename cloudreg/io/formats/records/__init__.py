"""Rows of typed properties, as text or as bytes: the body of a PLY or a PCD file."""
