"""Spheres and checkerboards: finding them in a cloud, at its full resolution."""
