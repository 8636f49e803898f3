"""The report of a fit to control points."""
