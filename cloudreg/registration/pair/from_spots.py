"""The surveyor's word that two stations share certain spots. The clouds refine it, or refuse."""

from typing import NamedTuple

import numpy as np

from cloudreg.batch.estimators import fit
from cloudreg.io.saved.edits import SpotJoin
from cloudreg.registration import limits
from cloudreg.registration.pair import expected, from_targets
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.pair.poses import levelling, nearest_in_model
from cloudreg.registration.pair.search import PLANS, SHAPES, search
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity


class Spots(NamedTuple):
    """The same places in a pair's source and target, each (n, 3) and in its station's voxels."""

    pair: tuple[int, int]
    ours: np.ndarray
    theirs: np.ndarray
    reach: float  # the RMS distance within which a pose must bring them together

    def misses(self, pose: Similarity) -> float:
        return float(np.sqrt(np.mean(np.sum((pose.apply(self.ours) - self.theirs) ** 2, 1))))

    def suit(self, pose: Similarity) -> bool:
        return self.misses(pose) < self.reach


def spots_of(join: SpotJoin, source: Station, target: Station) -> Spots:
    """The join's spots, read in the way that makes them most nearly one figure in both stations."""
    reach = limits.SPOTS_WITHIN * max(source.voxel, target.voxel)
    order = slice(None, None, 1 if join.stations[0] > join.stations[1] else -1)
    ways = [
        Spots(
            (max(join.stations), min(join.stations)),
            source.from_file.apply(a),
            target.from_file.apply(b),
            reach,
        )
        for a, b in (reading[order] for reading in join.readings)
    ]

    def unlike(way: Spots) -> float:
        ours, theirs = (np.linalg.norm(x - x.mean(0), axis=1) for x in (way.ours, way.theirs))
        return float(np.abs(ours - theirs).max())

    return min(ways, key=unlike)


def proposals(spots: Spots, source: Station, target: Station, model: Model) -> list[PairFit]:
    """The fits of the clouds that suit the spots."""
    if source.is_blank or target.is_blank:
        return []
    # Rough spots that lie close together give a poor heading, so a search helps.
    fits = search(source, target, model, PLANS if source.has_plan and target.has_plan else SHAPES)
    for start in _poses(spots, source, target, model):
        fits += expected.follow(start, limits.INITIAL_WITHIN, source, target, model)
    fits = from_targets.with_targets(fits, source, target, model, 1, True)
    return [one for one in fits if spots.suit(one.pose)]


def _poses(spots: Spots, source: Station, target: Station, model: Model) -> list[Similarity]:
    """The fit of the spots with the plumb lines kept, and for three or more without that."""
    ours, theirs = (levelling(station, model) for station in (source, target))
    level = fit(ours.apply(spots.ours), theirs.apply(spots.theirs), model="levelled").transform
    poses = [theirs.inverse() @ level @ ours]
    if len(spots.ours) > 2 and model.tilts:
        poses.append(fit(spots.ours, spots.theirs, model="rigid").transform)
    finite = (pose for pose in poses if np.isfinite(pose.translation).all())
    return [nearest_in_model(model, pose) for pose in finite if spots.suit(pose)]
