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
    BoardFit,
    Corner,
    find_corners,
    fit_boards,
)

REACH = WIDER + 0.15  # windows about a centre, within which points are looked at
_MOST_TRIED, _MOST_FITTED = 8192, 256
# Of cubes that are not flat: the most scatter, in windows; the fewest points; how many are tried.
_THICKEST, _DENSE, _MOST_HELD = 0.25, 100, 128
_LEAST_CONTRAST = 0.08  # in a cube, of the range of the scan's intensities
# Shares of the variance, for a pattern at the best of a few places.
_LIKE_A_CORNER, _PLAINLY_A_CORNER = 0.4, 0.6
_BEYOND, _FARTHEST = 3.2, 4.5  # windows: a ring that lies outside any target's pattern
# Of the window, for targets down to 100 mm across; and the points that so small a one must hold.
_SMALLER, _FEWEST_IF_SMALL = 2 / 3, 50
_CORNERS = Fitter(find_corners, points=256, on_a_cpu=16, on_a_gpu=2048)
_BOARDS = Fitter(fit_boards, points=1024, on_a_cpu=1, on_a_gpu=128)
FIRST_CALLS = [
    _BOARDS.first_call(*[(_BOARDS.points,)] * 2, (3,), (3,), (), (3,), ()),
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
    order = np.argsort(-shapes.contrast)[: np.count_nonzero(shapes.contrast > _LEAST_CONTRAST)]
    rows = order[flat[order]]
    rows = rows[apart(shapes.centroid[rows], window, _MOST_TRIED)]
    # A small target shares its cubes with its holder, and with the mixed pixels of its rim.
    held = order[~flat[order] & (shapes.off_plane[order] < _THICKEST * window)]
    rows = np.r_[rows, held[sample.counts(shapes.centroid[held]) > _DENSE][:_MOST_HELD]]
    if not (found := _corners_near(sample, shapes.centroid[rows], shapes.normal[rows], window)):
        return None
    # Small tiles have more corners close by.
    is_plain = (found.likeness > _PLAINLY_A_CORNER) & (found.evenness >= limits.LEAST_IN_A_SQUARE)
    plain = cKDTree(found.centre[is_plain & (found.has_eight == 0)])
    near = plain.query_ball_point(found.centre, _BEYOND * window, return_length=True)
    found = _only(found, np.flatnonzero((near <= 2) | (found.has_eight > 0))[:_MOST_FITTED])
    if not len(found.centre):
        return None
    found = _only(found, (found.has_eight > 0) | ~_goes_on(sample, found, window))
    return found if len(found.centre) else None


def boards_at(sample: CubeSample, likely: Corner, beams: np.ndarray, window: float) -> list[Target]:
    """Fit the likely corners, and keep those that show the whole pattern and stand alone.

    Args:
        beams: The direction of each from the scanner, or zeros if its place is not known.
    """
    found, good = _fitted(sample, likely, beams, window)
    # A small target has too little pattern for the window, and its holder is in it.
    again = np.flatnonzero(~good & (found.on * _SMALLER**2 >= _FEWEST_IF_SMALL))
    again = again[found.corner.likeness[again] > _LIKE_A_CORNER]
    if len(again):
        starts = _only(found.corner, again)
        better, good[again] = _fitted(sample, starts, beams[again], _SMALLER * window)
        _replace(found, again, better)
    centres, rows = found.corner.centre, np.flatnonzero(good)
    rows = rows[apart(centres[rows], window, len(rows))]
    alone = cKDTree(centres[rows]).query_ball_point(
        centres[rows], _BEYOND * window, return_length=True
    )
    return [
        Target(
            CHECKERBOARD,
            centres[k],
            found.covariance[k],
            int(found.on[k]),
            float(found.corner.likeness[k]),
            np.nan,
        )
        for k in rows[alone == 1]
    ]


def _corners_near(
    sample: CubeSample, places: np.ndarray, normals: np.ndarray, window: float
) -> Corner | None:
    """The distinct corners within about a window of these places, the likeliest first."""
    if not len(places):
        return None
    patches = sample.patches(places, np.full(len(places), window), 2.0, _CORNERS.points, True)
    found = _CORNERS(*patches, normals)
    found = found._replace(centre=places + found.centre * window)
    # Of so few points, one quadrant of a true board may get half its share by chance.
    least = limits.LEAST_IN_A_SQUARE / np.where(found.likeness > _PLAINLY_A_CORNER, 2, 1)
    good = (found.likeness > _LIKE_A_CORNER) & (found.evenness >= least)
    rows = np.flatnonzero(good)[np.argsort(-found.likeness[good])]
    # A corner in another plane, or with other sectors, is another: only the fit can choose.
    planes = (found.normal[:, None] * found.normal[..., None]).reshape(-1, 9)
    marks = np.c_[found.centre / window, planes, 2 * found.has_eight][rows]
    return _only(found, rows[apart(marks, 1, len(rows))]) if len(rows) else None


def _fitted(
    sample: CubeSample, likely: Corner, beams: np.ndarray, window: float
) -> tuple[BoardFit, np.ndarray]:
    """The fits in this window, with their centres in the sample's unit; and which are targets."""
    patches = sample.patches(likely.centre, np.full(len(beams), window), REACH, _BOARDS.points)
    arrays = [*patches, likely.normal, likely.edge, likely.has_eight, beams]
    found, has_four = _BOARDS(*arrays, np.zeros(len(beams))), likely.has_eight == 0
    sparse = ~patches.weights[:, SPARSE] & (found.corner.likeness > 0.9 * limits.LEAST_LIKE_A_BOARD)
    if (sparse := sparse & has_four).any():
        _replace(found, sparse, _BOARDS(*(x[sparse] for x in [*arrays, sparse])))
    good = (
        (found.corner.likeness > limits.LEAST_LIKE_A_BOARD)
        & (found.on >= limits.FEWEST_ON_BOARD)
        & (found.corner.evenness >= limits.LEAST_IN_A_SQUARE)
        & (found.off < limits.MOST_OFF_TARGET)
        & (found.gap < np.where(found.is_larger, *limits.WIDEST_GAP))
        & (found.noise < limits.ROUGHEST_BOARD)
        & (np.trace(found.covariance, axis1=1, axis2=2) < limits.LOOSEST_BOARD**2)
    )
    corner = found.corner._replace(centre=likely.centre + found.corner.centre * window)
    return found._replace(corner=corner, covariance=found.covariance * window**2), good


def _replace(found: BoardFit, rows: np.ndarray, better: BoardFit) -> None:
    for old, new in zip(*map(jax.tree.leaves, (found, better))):
        old[rows] = new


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
