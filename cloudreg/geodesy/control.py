"""The transform between two point lists."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.batch.estimators import fit_conformal, refine
from cloudreg.classical import conformality
from cloudreg.io.point_list import PointList, read_point_list
from cloudreg.io.transforms import transform_fields
from cloudreg_kernels.adjustment import Refined
from cloudreg_kernels.conformal.estimate import ConformalFit
from cloudreg_kernels.errors import CloudregError
from cloudreg_kernels.models import ADJUSTED_MODELS
from cloudreg_kernels.status import Status

_LOOSEST_ROTATION = 3.0  # degrees, one standard deviation
_ADVICE = {
    Status.COINCIDENT: "the points of one list are all the same point",
    Status.COLLINEAR: "the points lie on one line, which leaves a rotation free; add one off it",
    Status.SINGULAR: "no transform of this model relates the two lists",
    Status.NOT_FINITE: "the coordinates are too large to square",
    Status.NOT_CONVERGED: "the adjustment did not converge; check the ids and standard deviations",
    Status.NEAR_POLE: "the map's pole, where it tears space apart, lies in or near the points",
}


@dataclass(frozen=True, eq=False)
class Pairs:
    """The points that both lists hold, row for row."""

    ids: list[str]
    source: np.ndarray
    target: np.ndarray
    source_sigma: np.ndarray | None
    target_sigma: np.ndarray | None
    notes: list[str]  # what was assumed, and what was left out

    @property
    def errors(self) -> dict[str, Any]:
        return {"source_sigma": self.source_sigma, "target_sigma": self.target_sigma}


def read_pairs(source: Path, target: Path) -> Pairs:
    """Match two lists by id, or by row where one has no ids."""
    paths = source, target
    lists = [read_point_list(path) for path in paths]
    notes = [f"{path}: {note}" for path, listed in zip(paths, lists) for note in listed.assumed]
    if all(listed.ids for listed in lists):
        rows = [_rows_by_id(path, listed) for path, listed in zip(paths, lists)]
    elif len(lists[0].points) == len(lists[1].points):
        ids = next((listed.ids for listed in lists if listed.ids), None)
        unique = ids and len(set(ids)) == len(ids)
        names = ids if ids and unique else [str(i + 1) for i in range(len(lists[0].points))]
        rows = [{name: i for i, name in enumerate(names)}] * 2
        notes.append("the points are matched by row, since a list has no ids")
    else:
        raise CloudregError(
            f"{source} has {len(lists[0].points)} points and {target} has {len(lists[1].points)}; "
            "without ids in both, they are matched by row and must be equally many"
        )

    common = [name for name in rows[0] if name in rows[1]]
    if not common:
        raise CloudregError(f"{source} and {target} have no id in common")
    for path, listed, own, other in zip(paths, lists, rows, rows[::-1]):
        alone = [name for name in own if name not in other]
        partial = [name for name in own if np.isnan(listed.points[own[name]]).any()]
        notes += _left_out(path, "not in the other list", alone)
        notes += _left_out(path, "a coordinate is missing", partial)
        unusable = set(partial)
        common = [name for name in common if name not in unusable]
    picks = [[own[name] for name in common] for own in rows]
    points = [listed.points[pick] for listed, pick in zip(lists, picks)]
    sigmas = [_sigmas(path, listed, pick) for path, listed, pick in zip(paths, lists, picks)]
    stated = [(path, sigma) for path, sigma in zip(paths, sigmas) if sigma is not None]
    if stated and not np.all(sum(sigma for _, sigma in stated) > 0):
        raise CloudregError(
            f"{stated[-1][0]}: a standard deviation is 0, and the other list gives none"
        )
    return Pairs(common, points[0], points[1], sigmas[0], sigmas[1], notes)


def adjust_pairs(pairs: Pairs, model: str) -> tuple[Any, str | None]:
    """The adjustment, and the reason not to trust it if there is one."""
    bends = model == "conformal"
    fit = fit_conformal if bends else partial(refine, model=model)
    result = fit(pairs.source, pairs.target, **pairs.errors)
    status = Status(int(result.status))
    if status == Status.TOO_FEW_POINTS:
        needed = ADJUSTED_MODELS[model].min_points
        return result, f"the {model} model needs {needed} common points; there are {len(pairs.ids)}"
    if status == Status.SINGULAR and bends:
        return result, "the points lie on one circle, which leaves the bend free; add one off it"
    if status != Status.OK:
        return result, _ADVICE[status]
    stated = pairs.source_sigma is not None or pairs.target_sigma is not None
    worse = max(1.0, float(np.nan_to_num(result.sigma0))) if stated else 1.0
    loosest = np.degrees(np.sqrt(np.nan_to_num(result.covariance[3:6, 3:6]).trace())) * worse
    if loosest > _LOOSEST_ROTATION:
        return result, (
            f"the rotation is uncertain by {loosest:.0f}°: the points are nearly on a line, "
            "or the lists do not describe the same points"
        )
    return result, None


def summary(pairs: Pairs, result: Refined) -> dict[str, Any]:
    """The figures that `transform.json` holds."""
    transform = result.transform
    centroid = pairs.source.mean(0)
    return transform_fields(transform) | {
        "rmse": result.rmse,
        "sigma0": result.sigma0,
        "centroid": centroid,
        "centroid_shift": transform.apply(centroid) - centroid,
        "covariance": result.covariance,
        "residuals": dict(zip(pairs.ids, pairs.target - transform.apply(pairs.source))),
    }


def bend_tests(pairs: Pairs, result: ConformalFit) -> dict[str, Any]:
    """Whether the bend is more than noise, and whether the deformation is conformal at all."""
    rest = conformality(pairs.source, pairs.target, **pairs.errors)
    return {
        "f_statistic": result.f_statistic,
        "redundancy": result.redundancy,
        "p_value": result.p_value,
        "shear_p_value": rest.shear_p_value,
        "twist_p_value": rest.twist_p_value,
        "not_conformal": rest.refuted,
    }


def _rows_by_id(path: Path, listed: PointList) -> dict[str, int]:
    ids = listed.ids or []
    if "" in ids:
        raise CloudregError(f"{path}: line {listed.lines[ids.index('')] + 1} has no id")
    name, count = Counter(ids).most_common(1)[0]
    if count > 1:
        lines = ", ".join(str(line + 1) for line, own in zip(listed.lines, ids) if own == name)
        raise CloudregError(f"{path}: the id {name!r} is repeated, on lines {lines[:80]}")
    return {name: row for row, name in enumerate(ids)}


def _sigmas(path: Path, listed: PointList, rows: list[int]) -> np.ndarray | None:
    if listed.sigmas is None or np.isnan(listed.sigmas).all():
        return None
    for row in rows:
        if not np.all(listed.sigmas[row] >= 0):
            raise CloudregError(
                f"{path}: line {listed.lines[row] + 1}: a standard deviation is missing or negative"
            )
    return listed.sigmas[rows]


def _left_out(path: Path, why: str, names: list[str]) -> list[str]:
    shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    return [f"{path}: left out ({why}): {shown}"] if names else []
