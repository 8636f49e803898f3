"""The three planes that a pose can be bent to fit.

A floor and two walls use up all six parameters, and nearly any two built sites have them. Their
agreement proves nothing; what lies beyond them is the check.
"""

import numpy as np

_PARALLEL, _THICKNESS = 0.9, 0.75  # a cosine, and voxels

Planes = tuple[np.ndarray, np.ndarray]  # a point (k, 3) and a unit normal (k, 3) of each


def largest_corner(points: np.ndarray, normals: np.ndarray) -> Planes:
    """Three planes among a few thousand points: each the largest that faces a new way."""
    together = lie_on((points, normals), points, normals)
    left, unfixed = np.ones(len(points)), normals
    found = np.zeros((2, 3 if len(points) else 0, 3))
    for plane in range(found.shape[1]):
        seed = np.argmax((together @ left) * (unfixed**2).sum(1))
        members = together[seed]
        scatter = normals[members].T @ normals[members]
        found[:, plane] = points[members].mean(0), np.linalg.eigh(scatter)[1][:, -1]
        left[members] = 0
        way = unfixed[seed] / max(np.linalg.norm(unfixed[seed]), 1e-9)
        unfixed = unfixed - np.outer(unfixed @ way, way)
    return found[0], found[1]


def lie_on(planes: Planes, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Shape (planes, points)."""
    anchors, axes = planes
    heights = axes @ points.T - (axes * anchors).sum(1)[:, None]
    return (np.abs(axes @ normals.T) > _PARALLEL) & (np.abs(heights) < _THICKNESS)
