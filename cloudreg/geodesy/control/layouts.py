"""Matching two sets of points that have no names, by the distances within each."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from cloudreg.batch.estimators import fit
from cloudreg_kernels.core.transforms import Similarity

_NEIGHBOURS = 16  # of each of our points, to which its distances are compared
_MOST_SIDES, _AT_ONCE = 200_000, 256


def like_pairs(
    ours: np.ndarray,
    theirs: np.ndarray,
    gates: Sequence[np.ndarray],
    alike: np.ndarray,
) -> np.ndarray:
    """Pairs of our points (m, d) and of theirs (n, d) that are equally far apart.

    Args:
        gates: (m,) and (n,). The four gates of two pairs, as a root sum of squares, are the most
            that their lengths may differ by.
        alike: (m, n), whether two points could be one.

    Returns:
        Shape (k, 2, 2), from the best: for each of the two points, its row in ours and theirs.
    """
    if min(len(ours), len(theirs)) < 2:
        return np.empty((0, 2, 2), int)
    our_gates, their_gates = gates
    near = cKDTree(ours).query(ours, min(_NEIGHBOURS, len(ours)))[1]
    ends = np.sort(np.c_[np.arange(len(ours)).repeat(near.shape[1]), near.ravel()])
    ends = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    lengths = np.linalg.norm(ours[ends[:, 0]] - ours[ends[:, 1]], axis=1)
    widest = np.sqrt(np.sum(our_gates[ends] ** 2, 1) + 2 * their_gates.max() ** 2)
    sides = cKDTree(theirs).query_pairs((lengths + widest).max(initial=0), output_type="ndarray")
    sides = np.vstack([sides, sides[:, ::-1]])
    spans = np.linalg.norm(theirs[sides[:, 0]] - theirs[sides[:, 1]], axis=1)
    order = np.argsort(spans)
    first, last = (np.searchsorted(spans[order], lengths + sign * widest) for sign in (-1, 1))
    counts = last - first
    counts[np.cumsum(counts) > _MOST_SIDES * _NEIGHBOURS] = 0
    own = np.arange(len(ends)).repeat(counts)
    other = order[first[own] + np.arange(len(own)) - (np.cumsum(counts) - counts)[own]]
    allowed = np.sqrt(np.sum(our_gates[ends[own]] ** 2 + their_gates[sides[other]] ** 2, 1))
    misfits = np.abs(lengths[own] - spans[other]) / allowed
    kept = np.flatnonzero((misfits < 1) & alike[ends[own], sides[other]].all(1))
    kept = kept[np.argsort(misfits[kept])[:_MOST_SIDES]]
    return np.stack([ends[own[kept]], sides[other[kept]]], -1)


def like_triangles(pairs: np.ndarray, most: int) -> np.ndarray:
    """The triples (k, 3, 2) whose three sides are all among `like_pairs`, from the best."""
    if len(pairs) < 3:
        return np.empty((0, 3, 2), int)
    matches, sides = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    a, b = sides.reshape(-1, 2).T
    ranks = np.arange(1.0, len(a) + 1)
    onward = sparse.csr_array((ranks, (a, b)), (len(matches),) * 2)  # to a later one of our points
    side, c = onward[a].multiply(onward[b]).nonzero()
    if not len(side):
        return np.empty((0, 3, 2), int)
    worst = np.max([ranks[side], onward[a[side], c], onward[b[side], c]], 0)
    best = np.argsort(worst, kind="stable")[:most]
    return matches[np.c_[a[side], b[side], c][best]]


def poses_of(ours: np.ndarray, theirs: np.ndarray, matches: np.ndarray, model: str) -> Similarity:
    """The fit of each of the matches (k, 2 or 3, 2). It is NaN where there is none."""
    rows = np.resize(np.arange(len(matches)), -(-len(matches) // _AT_ONCE) * _AT_ONCE)
    padded = matches[rows][:, [0, 1, -1]]
    weights = (np.arange(3) < matches.shape[1]) * 1.0
    found = fit(ours[padded[..., 0]], theirs[padded[..., 1]], weights, model=model)
    return found.transform[: len(matches)]


def partners(moved: np.ndarray, theirs: np.ndarray, gates: np.ndarray) -> np.ndarray:
    """For each of our moved points, the row of theirs that is its own, or -1.

    Each is the other's nearest within their gate (m, n). A coordinate that is NaN is left out.
    """
    squares = np.nansum((moved[:, None] - theirs) ** 2, -1)
    squares = np.where(squares < gates**2, squares, np.inf)
    nearest = squares.argmin(1)
    mutual = squares.argmin(0)[nearest] == np.arange(len(moved))
    return np.where(mutual & np.isfinite(squares.min(1)), nearest, -1)
