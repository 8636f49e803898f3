"""The report of a Monte-Carlo study."""

from collections.abc import Sequence

import numpy as np

from cloudreg.io.text.table import Table
from cloudreg.report.document import Document, Picture
from cloudreg.report.parameters import NAMES, UNITS
from cloudreg.report.study import plots
from cloudreg.simulation.studies.spread import Spread
from cloudreg.simulation.studies.study import Study
from cloudreg.simulation.studies.theory import REGION

_TOLERATED = 0.01  # of coverage
_MOST_IN_FULL = 6


def study_document(
    study: Study, cases: Sequence[str], named: Sequence[str], pictures: bool
) -> Document:
    """The report of a study with one leading axis. `named` are the ids of its named points."""
    failed = sum(study.failures.values(), np.zeros(len(cases), int))
    off = np.abs(study.coverage - REGION) > _TOLERATED + 3 * study.coverage_error
    headline = "The formal covariance " + ("is not honest" if off.any() else "is honest")
    if len(cases) > 1:
        headline += f" in {off.sum() or len(cases)} of {len(cases)} cases"
    if np.isnan(study.coverage).all():
        headline = (
            "Every trial failed" if (failed == study.trials).all() else "Theory predicts no error"
        )
    summary = [f"{study.trials:,} trials{' of each case' * (len(cases) > 1)}."]
    summary += [
        f"{counts.sum():,} failed as {status.name}, and are in no figure."
        for status, counts in study.failures.items()
    ]

    rows = [["case", "95% region covers", "±", "centroid within, 95%", "±", "failed"]]
    figures = study.coverage, study.coverage_error, study.distance(0.95), study.distance_error(0.95)
    rows += [
        [case, f"{share:.2%}", f"{error:.2%}", f"{reach:.4g}", f"{blur:.1g}", f"{count:,}"]
        for case, share, error, reach, blur, count in zip(cases, *figures, failed)
    ]
    note = "Each ± is one standard error of the figure before it, from the number of trials."
    parts: list[Table | Picture] = [Table("Cases", rows, note, marked=np.flatnonzero(off) + 1)]
    for index, case in enumerate(cases[:_MOST_IN_FULL]):
        if failed[index] >= study.trials - 1:
            continue
        parts.append(_parameters(study, index, f"Parameters: {case}"))
        if named:
            parts.append(_points(study.at, index, named, f"Named points: {case}"))
        if pictures:
            parts += plots.pictures(study, index, case, named)
    mood = (
        "failed"
        if (failed == study.trials).any()
        else ("unchecked" if off.any() or failed.any() else "")
    )
    return Document(headline, mood, summary, parts)


def _parameters(study: Spread, index: int, title: str) -> Table:
    sigma, theory, blur = (
        np.diag(a[index])
        for a in (study.covariance, study.predicted_covariance, study.covariance_error)
    )
    sigma, theory = np.sqrt(np.abs(sigma)), np.sqrt(theory)
    columns = {
        "bias": study.bias[index],
        "±": study.bias_error[index],
        "deviation": sigma,
        "± ": blur / np.where(sigma > 0, 2 * sigma, 1),
        "theory": theory,
        "2.5%": study.quantiles(0.025)[index],
        "97.5%": study.quantiles(0.975)[index],
    }
    rows = [
        [NAMES[p], *(f"{v[p] * UNITS[p]:.{1 if '±' in k else 4}g}" for k, v in columns.items())]
        for p in np.flatnonzero(sigma)
    ]
    note = "The shift is that of the centroid. Theory is of the first order, and knows no blunders."
    return Table(title, [["", *columns], *rows], note)


def _points(at: Spread, index: int, named: Sequence[str], title: str) -> Table:
    sigmas = np.sqrt(np.abs(np.diagonal(at.covariance[index], 0, 1, 2)))
    total, theory = (
        np.sqrt(a[index].trace(0, 1, 2)) for a in (at.covariance, at.predicted_covariance)
    )
    figures = np.c_[sigmas, total, theory, at.distance(0.95)[index]]
    rows = [["id", "sx", "sy", "sz", "position", "theory", "within, 95%", "95% region covers"]]
    rows += [
        [name, *(f"{value:.4g}" for value in row), f"{share:.2%}"]
        for name, row, share in zip(named, figures, at.coverage[index])
    ]
    return Table(title, rows)
