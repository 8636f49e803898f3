"""The adjustment of two point lists: the transform, and how far each point can be trusted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cloudreg.batch.estimators import fit_conformal, refine
from cloudreg.classical import conformality
from cloudreg.geodesy import differential
from cloudreg.geodesy.control.checks import Check, Scatter, failed_checks
from cloudreg.geodesy.control.matching import Pairs, check_weighted, left_out
from cloudreg.geodesy.control.slips import no_heights, scale_slip, slips, turned_over
from cloudreg.geodesy.partial import fit_partial, misfit_covariances, second_answer_note
from cloudreg.geodesy.quality import GlobalTest, Quality, assess, inverse_where
from cloudreg.io.names import listing
from cloudreg.io.units import figure
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import ADJUSTED_MODELS, Model
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import ArrayLike, Similarity
from cloudreg_kernels.least_squares.differential import mikhail_terms

LOOSEST_ROTATION = 3.0  # degrees, one standard deviation
_ROUNDING = 1e-22  # of the square of a coordinate
_ADVICE = {
    Status.COINCIDENT: "the points of one list are all the same point",
    Status.COLLINEAR: "the points lie on one line, which leaves a rotation free; add one off it",
    Status.SINGULAR: "no transform of this model relates the two lists",
    Status.NOT_FINITE: "the coordinates are too large to square",
    Status.NOT_CONVERGED: "the adjustment did not converge; check the ids and standard deviations",
    Status.NEAR_POLE: "the map's pole, where it tears space apart, lies in or near the points",
}


class NoFit(CloudregError):
    """The points do not determine a transform."""


@dataclass(frozen=True, eq=False)
class ControlFit:
    """The result of `fit_control`.

    Attributes:
        model: The model that was fitted.
        transform: A `Conformal` for the conformal model, and otherwise a `Similarity`.
        covariance: As `refine` or `fit_conformal` gives it.
        overall: The global test.
        used: The `ids`, `source` and `target` of the points that are in the fit.
        quality: The tests of those points, along the target's axes.
        checks: For each check point by id, the target less the moved source.
        rejected: The same for the rejected points.
        bend: The conformal model's tests, by name.
        notes: Whatever was assumed or left out.
        doubts: Reasons not to trust the fit as it stands.
    """

    model: str
    transform: Similarity | Conformal
    covariance: np.ndarray
    overall: GlobalTest
    used: Pairs
    quality: Quality
    checks: dict[str, np.ndarray] = field(default_factory=dict)
    rejected: dict[str, np.ndarray] = field(default_factory=dict)
    bend: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    _names_suspects: bool = field(default=True, repr=False, kw_only=True)

    @property
    def ids(self) -> list[str]:
        """The ids of the points that are in the fit."""
        return self.used.ids

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight."""
        return self.overall.sigma0

    @property
    def rmse(self) -> float:
        """The RMS of the residuals' lengths, in the target's units."""
        return float(np.sqrt(np.nansum(self.quality.residuals**2) / len(self.ids)))

    @property
    def suspects(self) -> list[str]:
        """The used points that fail a test, the worst first."""
        return [self.ids[index] for index in self.quality.suspects if self._names_suspects]


def fit_control(
    source: ArrayLike,
    target: ArrayLike,
    *,
    ids: Sequence[str] | None = None,
    model: str = "similarity",
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
    check: Collection[str] = (),
    reject: bool = False,
    upside_down: bool = False,
) -> ControlFit:
    """Adjust a transform to control points and test each of them, as `cloudreg fit` does.

    Args:
        source: Points (n, 3).
        target: The same points, row for row. NaN marks a coordinate that was not measured.
        ids: The points' names. By default the rows' numbers, from "1".
        model: Any model of `cloudreg.fit`, or "conformal".
        source_sigma: Standard deviations of the source, which broadcast against the points.
        target_sigma: The same for the target.
        check: The ids of points that are tested but not used.
        reject: Remove suspect points one at a time.
        upside_down: The result really is turned over, and east and north are not exchanged.

    Returns:
        The transform and its tests. It must not be trusted as it stands if it has `doubts`.

    Raises:
        CloudregError: A shape or an option is wrong, or the points do not determine a transform.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import geodesy
        >>> source = np.random.default_rng(0).uniform(0, 30, (8, 3))
        >>> target = source + [100, 200, 10]
        >>> target[2, 0] += 0.05
        >>> list(geodesy.fit_control(source, target, target_sigma=0.001, reject=True).rejected)
        ['3']
    """
    source = host_array("source", source).astype(float)
    target = host_array("target", target).astype(float)
    names = [str(row + 1) for row in range(len(source))] if ids is None else [*map(str, ids)]
    if not source.shape == target.shape == (len(set(names)), 3) or len(names) != len(source):
        raise CloudregError("source and target must both be (n, 3), with n distinct ids")
    if not np.isfinite(source).all() or np.isinf(target).any():
        raise CloudregError("the source must be finite; only the target may lack coordinates")
    in_source = _for_each_coordinate("source_sigma", source_sigma, source.shape)
    in_target = _for_each_coordinate("target_sigma", target_sigma, source.shape)
    measured = np.asarray(np.isfinite(target).any(1))
    pairs = Pairs(names, source, target, in_source, in_target, []).only(measured)
    check_weighted(pairs, "target_sigma")
    return adjust_pairs(pairs, model, [*map(str, check)], reject, upside_down)


def _for_each_coordinate(
    name: str, sigma: ArrayLike | None, shape: tuple[int, ...]
) -> np.ndarray | None:
    if sigma is None:
        return None
    given = host_array(name, sigma).astype(float)
    if np.any((given < 0) | np.isinf(given)):
        raise CloudregError(f"{name} must be finite and not negative")
    try:
        return np.broadcast_to(given, shape).copy()
    except ValueError:
        raise CloudregError(f"{name} must broadcast to {shape}") from None


def adjust_pairs(
    pairs: Pairs,
    model: str,
    check: Collection[str] = (),
    reject: bool = False,
    upside_down: bool = False,
) -> ControlFit:
    """Fit matched points and test them. The arguments are as for `fit_control`."""
    check_choice("model", model, ADJUSTED_MODELS)
    if unknown := [name for name in check if name not in pairs.ids]:
        raise CloudregError(f"these check points are not in both lists: {listing(unknown)}")
    used, notes = ~np.isin(np.array(pairs.ids, object), list(check)), []
    if model == "conformal":
        whole = np.isfinite(pairs.target).all(1)
        notes += left_out(
            "the target", "this model needs x, y and z", pairs.only(used & ~whole).ids
        )
        used &= whole
    solve = partial(solve_pairs, model=model)
    first = result = solve(pairs.only(used))
    if doubts := no_heights(first.used):  # no test means anything, and no point is to blame
        misfits = dict(zip(pairs.ids, pairs.target - first.transform.apply(pairs.source)))
        checks = {name: misfits[name] for name in check}
        return replace(first, checks=checks, notes=notes, doubts=doubts, _names_suspects=False)
    lengths = np.linalg.norm(np.nan_to_num(first.quality.residuals), axis=1)
    found = slips(first.used, lengths, ADJUSTED_MODELS[model])

    # A projection's scale would make the outermost points look like blunders.
    scaled = None if ADJUSTED_MODELS[model].scales or found else scale_slip(first.used)
    is_cause = scaled is not None and (first.overall.failed or bool(first.suspects))
    notes += [scaled[1]] if scaled and not is_cause else []

    rejected = []
    while reject and result.suspects and not is_cause:
        worst = result.quality.suspects[0]
        trial = used & (np.array(pairs.ids, object) != result.ids[worst])
        try:
            better = solve(pairs.only(trial))
        except NoFit:
            better = None
        if better is None or better.overall.redundancy == 0 or len(result.quality.alike(worst)):
            notes.append(
                f"{result.ids[worst]} is kept: too few points are left to tell which is wrong"
            )
            break
        rejected.append(result.ids[worst])
        used, result = trial, better

    misfits = dict(zip(pairs.ids, pairs.target - result.transform.apply(pairs.source)))
    # A slip is named even where rejection has cut it out.
    notes += [slip.text for slip in found if not slip.spoils or rejected]
    doubts = [slip.text for slip in found if slip.spoils and not rejected]
    for slip in [] if upside_down or doubts else turned_over(result.used):
        (doubts if slip.spoils else notes).append(slip.text)
    _check_firm(result, doubts)
    failed = [scaled[1]] if scaled and is_cause else _failed_tests(result, len(rejected))
    failed += (
        []
        if doubts or failed
        else _failed_checks(result, pairs.only(np.isin(pairs.ids, list(check))))
    )
    return replace(
        result,
        checks={name: misfits[name] for name in check},
        rejected={name: misfits[name] for name in rejected},
        notes=notes + result.notes,
        doubts=doubts + result.doubts + failed,
    )


def solve_pairs(pairs: Pairs, model: str) -> ControlFit:
    """The least-squares fit of all the pairs, with its statistics but no verdict."""
    kind, count = ADJUSTED_MODELS[model], len(pairs.ids)
    if count < kind.min_points:
        raise NoFit(f"the {model} model needs {kind.min_points} common points; there are {count}")
    if not np.isfinite(pairs.target).all():
        answers = fit_partial(
            pairs.source, pairs.target, kind, pairs.variances if pairs.stated else None
        )
        if answers is None:
            raise NoFit(f"the control does not fix the {model} model; add a height or a plan point")
        result = _assessed(pairs, model, answers.best)
        if rival := second_answer_note(answers):
            (result.notes if rival[1] else result.doubts).append(rival[0])
        return result

    sets = pairs.source, pairs.target, np.ones(count)
    errors: dict[str, Any] = {
        "source_sigma": pairs.source_sigma,
        "target_sigma": pairs.target_sigma,
    }
    found: Any = (fit_conformal if kind.bends else partial(refine, model=model))(*sets, **errors)
    if found.status == Status.SINGULAR and kind.bends:
        raise NoFit("the points lie on one circle, which leaves the bend free; add one off it")
    if found.status != Status.OK:
        raise NoFit(_ADVICE[Status(found.status)])
    result = _assessed(pairs, model, found.transform)
    if kind.bends:
        rest = conformality(*sets, **errors)
        result.bend.update({k: getattr(found, k) for k in ("f_statistic", "redundancy", "p_value")})
        result.bend.update({k: getattr(rest, k) for k in ("shear_p_value", "twist_p_value")})
        result.bend["not_conformal"] = bool(rest.refuted)
    return result


def _assessed(pairs: Pairs, model: str, t: Any) -> ControlFit:
    """Gauss-Helmert's statistics at the solution, for the misfits y - t(x)."""
    kind, known = ADJUSTED_MODELS[model], np.isfinite(pairs.target)
    linear = t.scale * t.rotation
    if kind.bends:
        linear = t.local_scale(pairs.source)[:, None, None] * t.local_rotation(pairs.source)
    covariances = misfit_covariances(linear, *pairs.variances) * (known[:, None] & known[..., None])
    weights, misfits = inverse_where(covariances, known), pairs.target - t.apply(pairs.source)
    weighted = np.einsum("nij,nj->ni", weights, np.nan_to_num(misfits))
    adjusted = pairs.source + pairs.variances[0] * (weighted[:, None] @ linear)[:, 0]
    rows = _design(t.apply(adjusted) - t.apply(pairs.source.mean(0)), t, kind)

    pulled = weights @ rows
    normal = np.einsum("nip,niq->pq", rows, pulled)
    units = np.outer(*[np.sqrt(np.diag(normal))] * 2)
    inverse = np.linalg.inv(normal / units) / units
    overall = GlobalTest(
        float(np.nansum(weighted * misfits)), int(known.sum()) - len(normal), pairs.stated
    )
    own = np.diagonal(weights, 0, 1, 2)
    far = max(np.nanmax(np.abs(pairs.target)), t.scale * np.abs(pairs.source).max())
    cofactors, rounding = weights - pulled @ inverse @ pulled.mT, own.sum() * (1e-14 * far) ** 2
    quality = assess(
        misfits, weighted, cofactors, covariances, own, overall=overall, rounding=rounding
    )
    covariance = differential.expanded(inverse * overall.variance, kind)
    return ControlFit(model, t, covariance, overall, pairs, quality)


def _failed_checks(result: ControlFit, checks: Pairs) -> list[str]:
    if not checks.ids or not result.overall.variance >= 0:
        return []
    t, overall, kind = result.transform, result.overall, ADJUSTED_MODELS[result.model]
    rows = _design(t.apply(checks.source) - t.apply(result.used.source.mean(0)), t, kind)
    # Exact lists leave only rounding, which says nothing.
    variance = max(
        overall.sigma0**2, 0 if overall.stated else _ROUNDING * np.nanmax(checks.target**2), 1e-300
    )
    covariance = result.covariance[np.ix_(kind.free, kind.free)] / (overall.variance or 1)
    cofactors = rows @ covariance @ rows.mT + misfit_covariances(
        t.scale * t.rotation, *checks.variances
    )
    tested = map(Check, checks.target - t.apply(checks.source), cofactors)
    scatter = Scatter(variance, overall.redundancy, overall.stated)
    return failed_checks(dict(zip(checks.ids, tested)), scatter, figure)


def _design(offsets: np.ndarray, t: Any, kind: Model) -> np.ndarray:
    rows = differential.design(offsets, kind)
    if kind.bends:  # by c itself
        bends = mikhail_terms(offsets @ t.rotation / t.scale)[7:] @ (t.scale * t.rotation.T)
        rows[..., 7:] = np.moveaxis(bends, 0, -1)
    return rows


def _check_firm(result: ControlFit, slipped: list[str]) -> None:
    """Refuse a fit whose rotation is too uncertain, unless a slip or a blunder explains that."""
    worse = max(1.0, np.nan_to_num(result.sigma0)) if result.overall.stated else 1.0
    loosest = np.degrees(np.sqrt(np.nan_to_num(result.covariance[3:6, 3:6]).trace())) * worse
    if loosest > LOOSEST_ROTATION and not (slipped or _stands_out(result)):
        raise NoFit(
            f"the rotation is uncertain by {loosest:.0f}°: the points are nearly on a line, "
            "or the lists do not describe the same points"
        )


def _stands_out(result: ControlFit) -> bool:
    return bool(result.quality.least_p_value.min() < result.quality.strict_level)


def _failed_tests(result: ControlFit, rejected: int) -> list[str]:
    doubts = []
    if result.overall.failed:
        doubts.append(f"the global test fails: sigma0 is {result.sigma0:.3g}, and should be near 1")
    if _stands_out(result):
        doubts.append(f"{result.suspects[0]} is a likely blunder, and is still in the fit")
    if rejected >= len(result.ids):
        doubts.append("half of the points were rejected; the stated precision may be too good")
    if result.bend.get("not_conformal"):
        doubts.append("the deformation is not conformal: it has a shear or a twist")
    return doubts
