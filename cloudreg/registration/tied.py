"""What the adjustment on control shows: the control's own fit, and the doubts on it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.geodesy.control.adjusting import LOOSEST_ROTATION
from cloudreg.geodesy.control.checks import Check, Scatter, failed_checks
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.control.solving import ControlFit
from cloudreg.geodesy.network.analysis.components import Tests
from cloudreg.geodesy.network.analysis.control import ControlScatter
from cloudreg.geodesy.network.links import LEVEL
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.solving import Solution
from cloudreg.geodesy.quality import GlobalTest, Quality
from cloudreg.io.names import listing
from cloudreg.io.units import Unit
from cloudreg.outcomes import Survey
from cloudreg.registration import limits
from cloudreg.registration.matching import unstated_sigma
from cloudreg.registration.survey.placing import Registration
from cloudreg_kernels.core.models import MODELS

_THIN = 0.25  # the width of a triangle over its length
_LEAST_REDUNDANCY = 0.03  # the share of its error that must show for a coordinate to be checked


def control_fit(
    solution: Solution, pairs: Pairs, checks: Collection[str], free: Registration
) -> ControlFit:
    """The control's part of the adjustment, as a fit from the reference station's coordinates."""
    found, reference = solution.found, free.reference
    network, pose = solution.network([], [], []), solution.poses[reference]
    adjusted = network.points[[network.ids.index(name) for name in pairs.ids]]
    pairs = replace(pairs, source=pose.inverse().apply(adjusted))
    tested = {
        name: row
        for row, (station, name) in enumerate(found.labels)
        if row >= len(found.system.seen.station)
    }
    used = pairs.only(np.array([name in tested for name in pairs.ids], bool))
    rows, tests = [tested[name] for name in used.ids], Tests.of(found)
    quality = Quality(**{key: value[rows] for key, value in vars(found.quality).items()})
    factor, is_stated = (
        solution.components.values[CONTROL],
        solution.components.kinds[CONTROL].is_stated,
    )
    squares = (
        float(tests.squares[rows].sum())
        * factor**2
        * (1 if is_stated else unstated_sigma(free) ** 2)
    )
    overall = GlobalTest(squares, round(float(tests.redundancy[rows].sum())), is_stated)
    arm = pose.scale * pose.rotation @ (used.source.mean(0) - solution.problem.pivots[reference])
    covariance = (
        differential.about(arm) @ solution.covariances[reference] @ differential.about(arm).T
    )
    misfits = dict(zip(pairs.ids, pairs.target - adjusted))
    rejected = [r.id for r in solution.rejected if r.station == CONTROL and r.id in misfits]
    return ControlFit(
        solution.problem.model,
        pose,
        covariance,
        overall,
        used,
        quality,
        checks={name: misfits[name] for name in checks if name in misfits},
        rejected={name: misfits[name] for name in rejected},
    )


def doubts_on(solution: Solution, fit: ControlFit, survey: Survey, unit: Unit) -> list[str]:
    doubts = []
    if fit.overall.failed:
        doubts.append(
            f"the control fits {fit.sigma0:.2g} times worse than its standard deviations allow"
        )
    misses = np.linalg.norm(np.nan_to_num(fit.quality.residuals), axis=1)
    if misses.max() > limits.MOST_MISS * survey.voxel:
        doubts.append(
            f"{fit.ids[misses.argmax()]} misses its control by {unit.text(misses.max())}, more "
            "than the clouds allow"
        )
    if not max(own.rotation_sigma for own in survey.stations if own.placed) < LOOSEST_ROTATION:
        doubts.append("the rotation is uncertain by degrees: the control is nearly on a line")
    return doubts


def doubts_on_checks(
    tied: Registration, fit: ControlFit, control: Control, unstated: float
) -> list[str]:
    """A doubt if a check point misses by more than the control's precision allows."""
    solution, network = tied.solution, tied.network
    own = ControlScatter(solution.found, Tests.of(solution.found), solution.components)
    sigmas = np.nan_to_num(control.sigmas, nan=unstated) * solution.components.values[CONTROL]
    checks = {
        name: Check(
            misfit,
            network.covariances[network.ids.index(name)]
            + np.diag(sigmas[control.ids.index(name)] ** 2),
        )
        for name, misfit in fit.checks.items()
    }
    is_stated = solution.components.kinds[CONTROL].is_stated or own.redundancy < 0.5
    return failed_checks(checks, Scatter(own.variance, own.redundancy, is_stated), tied.unit.text)


def unmatched(
    tied: Registration, control: Control, targets: np.ndarray, checks: Collection[str]
) -> tuple[list[str], list[str]]:
    """Remarks on the control points that no target matches, and doubts on such check points."""
    gaps = {}
    for row in np.flatnonzero(targets < 0):
        squares = np.nansum((tied.network.points - control.points[row]) ** 2, 1)
        gaps[control.ids[row]] = float(np.sqrt(squares.min()))
    said = {
        name: f"{name} ({tied.unit.text(gaps[name])} from the nearest)"
        for name in sorted(gaps, key=gaps.__getitem__)
    }
    lost, untested = (
        [text for name, text in said.items() if (name in checks) == x] for x in (False, True)
    )
    return (
        [f"left out of the control, since no target matches: {listing(lost)}"] * bool(lost),
        [f"the check was NOT made, since no target matches {listing(untested)}"] * bool(untested),
    )


def left_too_thin(tied: Registration, fit: ControlFit, listed: int) -> list[str]:
    """A doubt if points are left out, and a thin triangle is all that holds the survey's tilt.

    Args:
        listed: How many control points were meant to be used.
    """
    if len(fit.ids) != 3 or listed == 3 or LEVEL in tied.solution.components.kinds:
        return []
    length, width, _ = np.linalg.svd(fit.used.source - fit.used.source.mean(0), compute_uv=False)
    said = (
        f"of the control only {listing(fit.ids)} are left, and they are nearly on a line, so the "
        "survey may be tilted about it"
    )
    return [said] if width < _THIN * length and MODELS[fit.model].tilts else []


def unchecked(fit: ControlFit) -> list[str]:
    """A remark on the control points in which an error would not show."""
    shares = zip(fit.ids, fit.quality.redundancy)
    names = [name for name, own in shares if (own < _LEAST_REDUNDANCY).any()]
    said = f"an error in the control at {listing(names)} might not show: add a point, or a check"
    return [said] if names and not fit.checks else []
