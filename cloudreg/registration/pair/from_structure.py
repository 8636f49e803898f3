"""Candidate poses for levelled stations, from their walls, floors and ceilings.

The turn lines the walls up, the height lines the floors and ceilings up, and the shift lays one
floor plan on the other.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from cloudreg.batch.device import in_float64
from cloudreg.registration.station.structure.plan import FloorPlan
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.plans import BEARINGS, SIDE, best_shifts

TURNS_AT_ONCE = 4  # a building's walls line up in four ways
# For a wall in empty space, against one that coincides. A low penalty finds stations in one room,
# and a high one finds those that share only the view through a door.
_PENALTIES = np.array([0.3, 1.5, 6.0], np.float32)
_MOST_HEIGHTS, _HEIGHT_BINS = 3, 4096


def proposals(
    source: FloorPlan, target: FloorPlan, voxel: float, turns: int, shifts: int, reach: float = 1
) -> Similarity:
    """Candidate poses: about `shifts` for each four of the best `turns`, at each likely height.

    Args:
        reach: The largest shift, in times that at which most of the walls no longer meet.
    """
    near, far = sorted((source.extent, target.extent))
    cell = np.float32(max(2 * reach * min(near + far, 4 * near), voxel) / SIDE)
    found = [
        _best_places(source, target, some, cell, shifts)
        for some in _turns(source, target, turns).reshape(-1, TURNS_AT_ONCE)
    ]
    turn, shift = np.concatenate(found, axis=1)
    heights = _heights(source, target, voxel)
    rotations = np.tile(np.eye(3), (len(turn), 1, 1))
    rotations[:, 0, 0] = rotations[:, 1, 1] = turn.real
    rotations[:, 1, 0], rotations[:, 0, 1] = turn.imag, -turn.imag
    rotations = np.tile(target.levelling.T @ rotations @ source.levelling, (len(heights), 1, 1))
    shift, height = np.tile(shift, len(heights)), heights.repeat(len(turn))
    translations = np.column_stack([shift.real, shift.imag, height]) @ target.levelling
    return Similarity(np.ones(len(rotations)), rotations, translations)


def _turns(source: FloorPlan, target: FloorPlan, count: int) -> np.ndarray:
    """The likeliest turns, as unit complex numbers: peaks in the correlation of the walls'
    bearings.
    """
    oriented = source.plan.has_viewpoint and target.plan.has_viewpoint
    spectra = []
    for facing in (source.facing, target.facing):
        facing = facing if oriented else facing + np.roll(facing, BEARINGS // 2)
        # The root keeps one long wall from outvoting all the others.
        root = np.sqrt(gaussian_filter1d(facing, 2, mode="wrap"))
        # Round things face the scanner wherever it stands, so only sharp peaks count.
        spectra.append(np.fft.rfft(root - gaussian_filter1d(root, 20, mode="wrap")))
    scores = np.fft.irfft(spectra[1] * spectra[0].conj())
    scores[(scores.argmax() + BEARINGS // 2) % BEARINGS] = scores.max()  # the likeliest rival
    return np.exp(2j * np.pi * np.resize(_peaks(scores, BEARINGS // 36), count) / BEARINGS)


def _heights(source: FloorPlan, target: FloorPlan, voxel: float) -> np.ndarray:
    """The rises that lay floors on floors and ceilings on ceilings."""
    step, oriented = voxel / 4, source.plan.has_viewpoint and target.plan.has_viewpoint
    scores = np.zeros(2 * _HEIGHT_BINS)
    for sign in (1, -1) if oriented else (0,):
        levels = []
        for plan in (target, source):
            bins = np.clip(plan.heights / step + _HEIGHT_BINS / 2, 0, _HEIGHT_BINS - 1).astype(int)
            areas = np.abs(plan.flat_areas) * (plan.flat_areas * sign >= 0)
            levels.append(np.sqrt(gaussian_filter1d(np.bincount(bins, areas, _HEIGHT_BINS), 1)))
        theirs, ours = (np.fft.rfft(level, 2 * _HEIGHT_BINS) for level in levels)
        scores += np.fft.fftshift(np.fft.irfft(theirs * ours.conj()))
    best = _peaks(scores, 6)[:_MOST_HEIGHTS]
    return step * (best[scores[best] >= scores[best[0]] / 2] - _HEIGHT_BINS)


def _peaks(scores: np.ndarray, apart: int) -> np.ndarray:
    """The indices of the local maxima, from the highest."""
    peaks = np.flatnonzero(scores >= maximum_filter1d(scores, 2 * apart + 1, mode="wrap"))
    return peaks[np.argsort(-scores[peaks], kind="stable")]


def _best_places(
    source: FloorPlan, target: FloorPlan, turns: np.ndarray, cell: np.float32, count: int
) -> np.ndarray:
    """The best poses in plan, as a row of turns and a row of shifts.

    Each penalty adds its own best.
    """
    plans = source.plan, target.plan
    scores, shifts = in_float64(best_shifts, *plans, np.complex64(turns), cell, _PENALTIES)
    blocks = scores.shape[-1]
    scores, shifts = (part.reshape(len(_PENALTIES), -1) for part in (scores, shifts))
    order = np.argsort(-scores, axis=1)[:, :count]
    places = order.T.ravel()
    first = np.sort(np.unique(places, return_index=True)[1])[:count]
    chosen = np.take_along_axis(shifts, order, 1).T.ravel()[first]
    return np.array([turns[places[first] // blocks], chosen])
