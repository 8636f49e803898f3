"""The adjustment of two lists, as `transform.json` and as tables."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.geodesy import differential
from cloudreg.geodesy.control.grid import GridScale
from cloudreg.geodesy.control.solving import ControlFit
from cloudreg.geodesy.helmert import CONVENTIONS, Helmert
from cloudreg.io.saved.transforms import transform_fields
from cloudreg.io.text.table import Table
from cloudreg.report import quality
from cloudreg.report.document import Document, Picture
from cloudreg.report.parameters import NAMES, UNITS
from cloudreg.report.wording import matrix_rows
from cloudreg_kernels.core.models import ADJUSTED_MODELS, MODELS
from cloudreg_kernels.core.transforms import Similarity

_BEND_LEVEL = 0.05
_PER_POINT = (
    "redundancy",
    "w",
    "point_test",
    "point_p_value",
    "detectable",
    "effect",
    "effect_ratio",
)


def helmerts(fit: ControlFit, exact: bool, pivot: bool) -> list[Helmert]:
    """The fit's Helmert parameters in both conventions. The `pivot` is the source's centroid."""
    transform, centroid = fit.transform, fit.used.source.mean(0)
    if not isinstance(transform, Similarity):
        return []
    options = {"exact": exact, "pivot": centroid if pivot else None, "near": centroid}
    return [Helmert.from_transform(transform, convention=c, **options) for c in CONVENTIONS]


def departure(fit: ControlFit, helmert: Helmert) -> float:
    """The most that the small-angle form is off at the points."""
    points = fit.used.source
    return float(np.linalg.norm(helmert.apply(points) - fit.transform.apply(points), axis=1).max())


def record(fit: ControlFit, forms: list[Helmert]) -> dict[str, Any]:
    """The keys of `transform.json` that describe the fit."""
    centroid, test = fit.used.source.mean(0), fit.overall
    fields = transform_fields(fit.transform) | {
        "rmse": fit.rmse,
        "sigma0": fit.sigma0,
        "centroid": centroid,
        "centroid_shift": fit.transform.apply(centroid) - centroid,
        "covariance": fit.covariance,
        "global_test": {
            "redundancy": test.redundancy,
            "p_value": test.p_value,
            "failed": test.failed,
        },
        "doubts": fit.doubts,
        "suspects": fit.suspects,
        "rejected": fit.rejected,
        "checks": fit.checks,
        "residuals": dict(zip(fit.ids, fit.quality.residuals)),
        "points": {
            name: {key: getattr(fit.quality, key)[row] for key in _PER_POINT}
            for row, name in enumerate(fit.ids)
        },
    }
    if fit.bend:
        return fields | {"bend": fit.bend}
    return fields | {"helmert": {h.convention: asdict(h) | {"proj": h.proj} for h in forms}}


def grid_record(grid: GridScale | None) -> dict[str, Any]:
    """The key of a result file that says how the control's plan was scaled, if it was."""
    return {"grid_scale": asdict(grid)} if grid else {}


def control_document(fit: ControlFit, forms: list[Helmert], source: str, target: str) -> Document:
    trust = ": NOT to be trusted as it stands" if fit.doubts else ""
    summary = [f"rmse is {fit.rmse:.4g}. {quality.global_test(fit.overall)}"]
    if fit.suspects:
        summary.append(
            f"Suspect, and kept: {', '.join(fit.suspects)}. One wrong point can make others "
            "look so."
        )
    if fit.rejected:
        summary.append(f"Rejected, in this order: {', '.join(fit.rejected)}.")
    parts: list[Table | Picture] = [_parameters(fit)]
    if not isinstance(fit.transform, Similarity):
        parts.append(_bend(fit.bend))
    else:
        parts += [
            Table("Matrix, for column vectors", matrix_rows(fit.transform.matrix)),
            *_helmert(fit, forms),
        ]
    parts += point_tables(fit)
    headline = f"The {fit.model} model from {source} to {target}, on {len(fit.ids)} points{trust}"
    return Document(headline, ("failed" if fit.doubts else ""), summary, parts)


def point_tables(fit: ControlFit) -> list[Table]:
    found = quality.tables(fit.quality, ["id"], [[name] for name in fit.ids], range(len(fit.ids)))
    for title, misfits in (
        ("Check points, not used", fit.checks),
        ("Rejected points", fit.rejected),
    ):
        rows = [[name, *quality.fixed(misfit, 4)] for name, misfit in misfits.items()]
        found += [Table(title, [["id", "dx", "dy", "dz"], *rows])] if rows else []
    return found


def _parameters(fit: ControlFit) -> Table:
    t, centroid = fit.transform, fit.used.source.mean(0)
    turn = Rotation.from_matrix(t.rotation).as_rotvec()
    values = np.r_[t.apply(centroid) - centroid, turn, t.scale - 1, getattr(t, "c", [])]
    sigmas = np.sqrt(np.abs(np.diag(fit.covariance)))
    rows = [
        [
            ("centroid " if p < 3 else "") + NAMES[p],
            *(f"{x[p] * UNITS[p]:z{'.4f' if p < 7 else '.5e'}}" for x in (values, sigmas)),
        ]
        for p in ADJUSTED_MODELS[fit.model].free
    ]
    if not fit.bend:
        lever = differential.design(t.translation - t.apply(centroid), MODELS["similarity"])
        blur = np.sqrt(np.abs(np.diag(lever @ fit.covariance @ lever.T)))
        rows += [
            [f"translation {a}", f"{x:z.4f}", f"{s:.4f}"]
            for a, x, s in zip("xyz", t.translation, blur)
        ]
    rows.append(["scale", f"{t.scale:.10f}", f"{t.scale * sigmas[6]:.10f}"])
    rows = [[cell if cell != "nan" else "-" for cell in row] for row in rows]
    return Table(
        "Parameters; the rotation is its axis times its angle", [["", "value", "±"], *rows]
    )


def _helmert(fit: ControlFit, forms: list[Helmert]) -> list[Table]:
    first = forms[0]
    kind = (
        "exact"
        if first.exact
        else f"small-angle, off by up to {departure(fit, first):.2g} at the points"
    )
    kind += (
        ", with no pivot"
        if first.pivot is None
        else f", about the pivot {' '.join(map(repr, first.pivot.tolist()))}"
    )
    rows = [["convention", "tx", "ty", "tz", "rx, arcsec", "ry", "rz", "scale, ppm"]]
    rows += [
        [
            h.convention.replace("_", " "),
            *quality.fixed(h.translation, 4),
            *quality.fixed([*h.rotation, h.scale], 6),
        ]
        for h in forms
    ]
    return [
        Table(f"Helmert parameters: {kind}", rows),
        Table("For PROJ, with every digit", [[first.proj]]),
    ]


def _bend(tests: dict[str, Any]) -> Table:
    def chance(p: float) -> str:
        return f"p = {p:.2g}".replace("p = nan", "too few points to test")

    real = tests["p_value"] < _BEND_LEVEL
    verdict = "the bend is real" if real else "the bend is not significant; use a similarity"
    test = (
        f"F(3, {tests['redundancy']:.0f}) = {tests['f_statistic']:.4g}, {chance(tests['p_value'])}"
    )
    rows = [
        ["F test of c", f"{test}: at {_BEND_LEVEL:.0%}, {verdict}"],
        ["shear", chance(tests["shear_p_value"])],
        ["twist", chance(tests["twist_p_value"])],
        ["deformation", "not conformal" if tests["not_conformal"] else "no shear or twist found"],
    ]
    return Table("The bend", rows, names=2)
