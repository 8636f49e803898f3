"""From a file or an array to thinned points, a voxel and the place of the scanner."""
