"""The arithmetic of scan registration. Kernels take neighbour indices, and never search.

Lengths are in voxels. An index of -1 means that there is no neighbour.
"""
