"""Which way is up in a station, from its floors and walls."""

import numpy as np

from cloudreg.registration.station.structure.planes import Planes
from cloudreg_kernels.scans.panorama import cell_of

_Z = np.array([0.0, 0.0, 1.0])
# Floors and walls are within 10° of flat or 5° of upright. By chance, a tenth of all normals are.
_FLAT, _UPRIGHT = np.cos(np.radians(10)), np.sin(np.radians(5))
_LEAST_FLAT, _LEAST_PLUMB = 0.04, 0.25


def find_up(
    normals: np.ndarray, areas: np.ndarray, planes: Planes, clear: np.ndarray | None
) -> np.ndarray | None:
    """The plumb line, or None. It is near z, unless a tripod's blind spot shows otherwise.

    Args:
        clear: The panorama's ranges, if the scanner is known.
    """
    guesses = [_Z]
    if clear is not None and not _is_blind(-_Z, clear):
        guesses = [*(n for n in planes.normals if _is_under_tripod(-n, clear)), _Z]
    for guess in guesses:
        up = _plumbed(guess, normals, areas)
        rise = np.abs(normals @ up)
        flat, upright = (
            areas[near].sum() / areas.sum() for near in (rise > _FLAT, rise < _UPRIGHT)
        )
        if flat > _LEAST_FLAT and flat + upright > _LEAST_PLUMB:
            return up
    return None


def upright(up: np.ndarray) -> np.ndarray:
    """A rotation that takes `up` to z, and is the identity for z itself."""
    first = np.eye(3)[int(abs(up[0]) > 0.9)]
    first = first - (first @ up) * up
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(up, first), up])


def _plumbed(up: np.ndarray, normals: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The direction nearest to `up` that the floors face and the walls do not."""
    for degrees in (10, 4, 2):
        rise = np.abs(normals @ up)
        floors, walls = rise > np.cos(np.radians(degrees)), rise < np.sin(np.radians(degrees))
        scatter = (normals.T * areas * (floors * 1.0 - walls)) @ normals
        found = np.linalg.eigh(scatter + 1e-3 * areas.sum() * np.outer(up, up))[1][:, -1]
        up = found * np.sign(found @ up)
    return up


def _is_blind(down: np.ndarray, clear: np.ndarray) -> bool:
    return _share_returned(down, 12, clear) < 0.1


def _is_under_tripod(down: np.ndarray, clear: np.ndarray) -> bool:
    """Whether a direction is a tripod's blind spot: no returns from it, but from all round it."""
    return _is_blind(down, clear) and _share_returned(down, 50, clear) > 0.9


def _share_returned(axis: np.ndarray, degrees: float, clear: np.ndarray) -> float:
    """The share of the beams on a cone about the axis that returned."""
    around, angle = np.linspace(0, 2 * np.pi, 90), np.radians(degrees)
    cone = [np.sin(angle) * np.cos(around), np.sin(angle) * np.sin(around), [np.cos(angle)] * 90]
    return float(np.mean(clear[cell_of(upright(axis).T @ np.array(cone))] > 0))
