"""Finding spheres and checkerboards, and fitting their centres.

A patch is n points about the origin, as one array for each coordinate, and a weight of 0 for
padding. Every function takes a batch of patches.
"""
