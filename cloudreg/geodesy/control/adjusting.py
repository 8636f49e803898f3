"""The adjustment of two point lists: the transform, and how far each point can be trusted."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cloudreg.geodesy.control.checks import Check, Scatter, failed_checks
from cloudreg.geodesy.control.matching import Pairs, check_weighted, left_out
from cloudreg.geodesy.control.slips import no_heights, scale_slip, slips, turned_over
from cloudreg.geodesy.control.solving import ControlFit, NoFit, design_of, solve_pairs
from cloudreg.geodesy.partial import misfit_covariances
from cloudreg.io.names import listing
from cloudreg.io.units import figure
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import ADJUSTED_MODELS
from cloudreg_kernels.core.transforms import ArrayLike

LOOSEST_ROTATION = 3.0  # degrees, one standard deviation
_ROUNDING = 1e-22  # of the square of a coordinate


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


def _failed_checks(result: ControlFit, checks: Pairs) -> list[str]:
    if not checks.ids or not result.overall.variance >= 0:
        return []
    t, overall, kind = result.transform, result.overall, ADJUSTED_MODELS[result.model]
    rows = design_of(t.apply(checks.source) - t.apply(result.used.source.mean(0)), t, kind)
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
