"""Ghosts: what a scanner records behind a mirror or a pane of glass.

A reflected beam is stored as if it had gone straight on. So a ghost is the station's own scene,
reflected in the plane of what looks like a hole in a wall. Neither the ghost nor the empty space
in front of it is there. A mirror may also show only what the scanner did not see itself. So a
view through a pane that could be a reflection is dropped too.
"""

import numpy as np

from cloudreg.batch.device import in_turn, kept_on_device
from cloudreg.registration import limits
from cloudreg.registration.station.structure.planes import Planes
from cloudreg.registration.station.structure.walls import ACROSS, FEWEST_POINTS, THICKEST, Wall
from cloudreg.registration.station.surface import Surface
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.evidence import Tolerances, classify
from cloudreg_kernels.scans.lookup import LookupTable, Samples, StationArrays

# Where the pane may be, behind the wall's face, in voxels: from a mirror on it to a deep window.
_STEP = 0.125
_DEPTHS = np.arange(-0.25, THICKEST + _STEP / 2, _STEP)
_AT_ONCE = 512  # samples


def ranges_to_panes(
    every: Surface,
    sampled: Surface,
    samples: Samples,
    table: LookupTable,
    planes: Planes,
    voxel: float,
) -> np.ndarray:
    """For each of the scan's points, the range at which its beam was reflected; infinity if not.

    Args:
        sampled: The `samples`, without their padding.
    """
    ranges = np.full(len(every), np.inf)
    for normal, offset in zip(planes.normals, planes.offsets):
        wall = Wall(normal, offset, every, voxel)
        for opening in _reflecting_openings(wall, sampled, samples, table):
            if not wall.has_door_at(opening, planes, sampled):
                behind, crossings = wall.beams_through(opening)
                ranges[behind] = np.minimum(ranges[behind], crossings)
    return ranges


def _reflecting_openings(
    wall: Wall, sampled: Surface, samples: Samples, table: LookupTable
) -> list[np.ndarray]:
    """An image of each opening that the wall frames, and whose view could be a reflection."""
    depths = wall.depths(sampled.points)
    behind = np.flatnonzero(depths > THICKEST)
    if len(behind) < FEWEST_POINTS:
        return []
    openings, numbers = wall.openings(sampled.points[behind])
    framed = {
        number: share
        for number in np.flatnonzero(np.bincount(numbers) >= FEWEST_POINTS)
        if (share := wall.share_framed(openings == number)) >= limits.LEAST_FRAMED_IF_SURE
    }
    if not framed:
        return []
    behind, numbers = (part[np.isin(numbers, list(framed))] for part in (behind, numbers))
    slack = np.float32(wall.voxel * _STEP / 2)
    within = Tolerances(np.float32(limits.AGREEMENT), slack, slack, 4 * slack, np.float32(0))
    mirrors, table = kept_on_device((_reflections(wall), table))
    tiles = (
        StationArrays(Samples(*(part.take(rows, -1) for part in samples)), table)
        for rows in np.resize(behind, (-(-len(behind) // _AT_ONCE), _AT_ONCE))
    )
    classes = in_turn(classify, ((mirrors, tile, within) for tile in tiles))
    agrees, contradicts = np.concatenate([own[:2] for own in classes], -1)[..., : len(behind)]
    # A surface that runs across the wall is its own reflection, and tells nothing.
    telling = np.abs(sampled.normals[behind] @ wall.normal) > ACROSS
    found = []
    for number, share in framed.items():
        inside = numbers == number
        best = np.argmax(agrees[:, inside].sum(1) - contradicts[:, inside].sum(1))
        judged = inside & telling
        matched = agrees[best, judged].sum() / max(judged.sum(), FEWEST_POINTS)
        against = contradicts[:, inside].mean(1)
        is_borne_out = against[best] < limits.MOST_AGAINST_REFLECTION * matched
        is_sure = bool(is_borne_out and matched > limits.LEAST_REFLECTED)
        is_possible = is_borne_out or against.min() < limits.MOST_UNLIKE_REFLECTION
        fits_in_front = np.median(depths[behind[inside]]) < -depths.min()
        if is_sure or (is_possible and fits_in_front and share >= limits.LEAST_FRAMED):
            found.append(openings == number)
    return found


def _reflections(wall: Wall) -> Similarity:
    mirror = np.eye(3) - 2 * np.outer(wall.normal, wall.normal)
    shifts = 2 * np.outer(wall.offset - _DEPTHS * wall.voxel, wall.normal)
    parts = np.ones(len(_DEPTHS)), np.tile(mirror, (len(_DEPTHS), 1, 1)), shifts
    return Similarity(*map(np.float32, parts))
