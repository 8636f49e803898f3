"""From flat cubes of mixed shades to checkerboards that pass every test."""

import jax
import numpy as np
from scipy.spatial import cKDTree

from cloudreg.outcomes import CHECKERBOARD, Target
from cloudreg.registration import limits
from cloudreg.registration.targets.cubes import CubeSample, Fitter, apart
from cloudreg_kernels.scans.targets.cells import CellShapes
from cloudreg_kernels.scans.targets.checkerboards import (
    SPARSE,
    WIDER,
    Corner,
    find_corners,
    fit_boards,
)

REACH = WIDER + 0.15  # windows about a centre, within which points are looked at
_MOST_TRIED, _MOST_FITTED = 8192, 256
_LEAST_CONTRAST = 0.08  # in a cube, of the range of the scan's intensities
# Shares of the variance, for a pattern at the best of a few places.
_LIKE_A_CORNER, _PLAINLY_A_CORNER = 0.4, 0.6
_BEYOND, _FARTHEST = 3.2, 4.5  # windows: a ring that lies outside any target's pattern
_CORNERS = Fitter(find_corners, points=256, on_a_cpu=16, on_a_gpu=2048)
_BOARDS = Fitter(fit_boards, points=1024, on_a_cpu=1, on_a_gpu=128)
FIRST_CALLS = [
    _BOARDS.first_call(*[(_BOARDS.points,)] * 2, *[(3,)] * 3, ()),
    _CORNERS.first_call(*[(_CORNERS.points,)] * 2, (3,)),
]


def likely_corners(
    sample: CubeSample, shapes: CellShapes, window: float, noise: float
) -> Corner | None:
    """The corners that are worth a fit at full resolution, or None.

    Args:
        window: The radius of the disc in which the pattern is fitted.
        noise: That of the scan's flat surfaces.
    """
    roughest = limits.ROUGHEST_BOARD * window
    flat = shapes.off_plane < np.clip(limits.ROUGHEST_FLAT * noise, roughest / 3, roughest)
    rows = np.flatnonzero(flat & (shapes.contrast > _LEAST_CONTRAST))
    rows = rows[np.argsort(-shapes.contrast[rows])]
    rows = rows[apart(shapes.centroid[rows], window, _MOST_TRIED)]
    if not len(rows):
        return None
    places = shapes.centroid[rows]
    patches = sample.patches(places, np.full(len(rows), window), 2.0, _CORNERS.points)
    found = _CORNERS(*patches, shapes.normal[rows])
    found = found._replace(centre=places + found.centre * window)
    good = (found.likeness > _LIKE_A_CORNER) & (found.evenness >= limits.LEAST_IN_A_SQUARE)
    rows = np.flatnonzero(good)[np.argsort(-found.likeness[good])]
    found = _only(found, rows[apart(found.centre[rows], window, len(rows))])
    # Small tiles have more corners close by.
    plain = cKDTree(found.centre[found.likeness > _PLAINLY_A_CORNER])
    near = plain.query_ball_point(found.centre, _BEYOND * window, return_length=True)
    found = _only(found, np.flatnonzero(near <= 2)[:_MOST_FITTED])
    if not len(found.centre):
        return None
    found = _only(found, ~_goes_on(sample, found, window))
    return found if len(found.centre) else None


def boards_at(sample: CubeSample, likely: Corner, beams: np.ndarray, window: float) -> list[Target]:
    """Fit the likely corners, and keep those that show the whole pattern and stand alone.

    Args:
        beams: The direction of each from the scanner, or zeros if its place is not known.
    """
    patches = sample.patches(likely.centre, np.full(len(beams), window), REACH, _BOARDS.points)
    arrays = [*patches, likely.normal, likely.edge, beams]
    found = _BOARDS(*arrays, np.zeros(len(beams)))
    sparse = ~patches.weights[:, SPARSE] & (found.corner.likeness > 0.9 * limits.LEAST_LIKE_A_BOARD)
    if sparse.any():
        better = _BOARDS(*(x[sparse] for x in [*arrays, sparse]))
        for old, new in zip(*map(jax.tree.leaves, (found, better))):
            old[sparse] = new
    centres = likely.centre + found.corner.centre * window
    good = (
        (found.corner.likeness > limits.LEAST_LIKE_A_BOARD)
        & (found.on >= limits.FEWEST_ON_BOARD)
        & (found.corner.evenness >= limits.LEAST_IN_A_SQUARE)
        & (found.off < limits.MOST_OFF_TARGET)
        & (found.gap < np.where(found.is_larger, *limits.WIDEST_GAP))
        & (found.noise < limits.ROUGHEST_BOARD)
        & (np.trace(found.covariance, axis1=1, axis2=2) < limits.LOOSEST_BOARD**2)
    )
    rows = np.flatnonzero(good)
    rows = rows[apart(centres[rows], window, len(rows))]
    alone = cKDTree(centres[rows]).query_ball_point(
        centres[rows], _BEYOND * window, return_length=True
    )
    return [
        Target(
            CHECKERBOARD,
            centres[k],
            found.covariance[k] * window**2,
            int(found.on[k]),
            float(found.corner.likeness[k]),
            np.nan,
        )
        for k in rows[alone == 1]
    ]


def _goes_on(sample: CubeSample, corners: Corner, window: float) -> np.ndarray:
    """Whether the four squares reach far beyond a target's size, as the tiles of a floor do."""
    patches = sample.patches(corners.centre, np.full(len(corners.centre), window), _FARTHEST, 512)
    axes = np.stack([corners.edge, np.cross(corners.normal, corners.edge), corners.normal], 1)
    u, v, above = (axes @ patches.points).swapaxes(0, 1)
    in_plane, radii = patches.weights & (np.abs(above) < 0.25), np.hypot(u, v)

    def contrast(part: np.ndarray) -> np.ndarray:
        sides = (in_plane & part & side for side in (u * v > 0, u * v < 0))
        one, other = ((patches.intensity * x).sum(1) / np.maximum(x.sum(1), 1) for x in sides)
        return one - other

    inner = contrast(radii < 1)
    return contrast(radii > _BEYOND) * inner > 0.6 * inner**2


def _only(corners: Corner, rows: np.ndarray) -> Corner:
    return Corner(*(part[rows] for part in corners))
