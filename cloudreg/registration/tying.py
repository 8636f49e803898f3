"""Tying a registered survey to control, through targets that its stations saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from cloudreg.geodesy import differential
from cloudreg.geodesy.control.adjusting import ControlFit, NoFit, adjust_pairs
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.network.observations import Observations, gather
from cloudreg.io.names import listing
from cloudreg.outcomes import Placement, Survey
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import Similarity

_TOLERATED = 0.25  # voxels: the grid on which the clouds were found to agree


@dataclass(frozen=True, eq=False)
class Tie:
    survey: Survey  # in the control's frame, if there is a fit
    fit: ControlFit | None
    notes: list[str]
    doubts: list[str]


def tie_model(model: str, levelled: bool) -> str:
    """The model of the tie.

    The survey may always turn, but tilts and scales only if its stations may.
    """
    own = MODELS[model]
    wanted = replace(own, turns=True, tilts=own.tilts and not levelled)
    return next(name for name, kind in MODELS.items() if kind == wanted)


def read_targets(targets: Path, control: Path, stations: Sequence[str], model: str) -> Observations:
    """Read the targets and the control.

    Call it first, so that a wrong name costs no registration.
    """
    seen = gather(targets, None, None, None, None)
    seen = replace(gather(targets, control, 1.0, None, None), stated=seen.stated)
    names = [name if name in stations else Path(name).stem for name in seen.stations]
    if unknown := [given for given, name in zip(seen.stations, names) if name not in stations]:
        raise CloudregError(
            f"{targets}: its column `station` must name the stations ({listing(stations)}), "
            f"not {listing(unknown)}"
        )
    if (
        np.isfinite(seen.control).sum() < len(MODELS[model].free)
        or np.isfinite(seen.control).any(1).sum() < MODELS[model].min_points
    ):
        raise CloudregError(
            f"{control}: too few of its points are in {targets} to fix the {model} model"
        )
    return replace(seen, stations=names)


def tie(survey: Survey, seen: Observations, centroids: Sequence[np.ndarray], model: str) -> Tie:
    """Move the survey as one body onto the control. A target seen twice is taken at its mean."""
    placed = {own.name: own.transform for own in survey.stations if own.placed}
    seen = seen.only(
        np.isin(np.array(seen.stations, object)[seen.station], list(placed))
        & np.isfinite(seen.control).any(1)[seen.target]
    )
    poses = [placed[seen.stations[s]] for s in seen.station]
    sights = np.reshape([pose.apply(point) for pose, point in zip(poses, seen.points)], (-1, 3))
    variances = np.reshape(
        [(t.scale * t.rotation) ** 2 @ s**2 for t, s in zip(poses, seen.sigmas)], (-1, 3)
    )
    targets, which = np.unique(seen.target, return_inverse=True)
    shares = which == np.arange(len(targets))[:, None]
    shares = shares / shares.sum(1, keepdims=True)
    sigmas = (
        (np.sqrt(shares**2 @ variances), seen.control_sigmas[targets])
        if seen.stated
        else (None, None)
    )
    pairs = Pairs(
        [seen.ids[t] for t in targets],
        shares @ sights,
        seen.control[targets],
        sigmas[0],
        sigmas[1],
        [],
    )
    try:
        fit = adjust_pairs(pairs, model)
    except NoFit as error:
        return Tie(survey, None, seen.notes, [f"the survey is NOT tied to the control: {error}"])

    doubts = list(fit.doubts)
    misses = np.linalg.norm(
        np.nan_to_num(seen.control[seen.target] - fit.transform.apply(sights)), axis=1
    )
    if misses.max() > _TOLERATED * survey.voxel * fit.transform.scale:
        worst = misses.argmax()
        name, station = seen.ids[seen.target[worst]], seen.stations[seen.station[worst]]
        doubts.append(
            f"{name} of {station} misses its control by {misses[worst]:.3g}, more than the "
            "clouds allow"
        )
    stations = [_carried(own, centroid, fit) for own, centroid in zip(survey.stations, centroids)]
    moved = replace(survey, stations=stations, voxel=survey.voxel * fit.transform.scale)
    return Tie(moved, fit, seen.notes + fit.notes, doubts)


def _carried(own: Placement, centroid: np.ndarray, fit: ControlFit) -> Placement:
    """The placement in the control's frame, with the tie's uncertainty added to its own."""
    if not own.placed:
        return own
    t = cast(Similarity, fit.transform)  # a survey is never tied by the conformal model
    pose = t @ own.transform
    turn, lever = block_diag(t.scale * t.rotation, t.rotation, 1), np.eye(7)
    lever[:3] = differential.design(
        pose.apply(centroid) - t.apply(fit.used.source.mean(0)), MODELS["similarity"]
    )
    covariance = turn @ own.covariance @ turn.T + lever @ fit.covariance @ lever.T
    return replace(own, transform=pose, covariance=covariance)
