"""Histograms and error ellipses of one case of a study."""

from collections.abc import Sequence

import numpy as np

from cloudreg.report import colours, drawing
from cloudreg.report.document import Picture
from cloudreg.report.parameters import NAMES, UNITS
from cloudreg.simulation.studies.spread import Spread
from cloudreg.simulation.studies.study import Study

_MOST_POINTS = 3
_TRIALS, _THEORY = colours.css(0), colours.css(1)


def pictures(study: Study, index: int, case: str, named: Sequence[str]) -> list[Picture]:
    note = "Blue: the trials. Orange: first-order theory."
    return [
        Picture(f"Histograms: {case}", _histograms(study, index), note),
        Picture(f"95% error ellipses: {case}", _ellipses(study, index, named), note),
    ]


def _histograms(study: Study, index: int) -> bytes:
    shown = np.flatnonzero(np.diag(study.covariance[index]))
    counts, edges = (a[index] for a in study.histogram())
    ends = np.abs([study.quantiles(share)[index] for share in (0.002, 0.998)]).max(0)
    figure, axes = drawing.grid(len(shown), 3, (3.3, 2.0))
    for own, p in zip(axes, shown):
        sigma = np.sqrt(study.predicted_covariance[index, p, p]) * UNITS[p]
        reach = min(max(1.2 * ends[p], 4 * sigma / UNITS[p]), edges[p, -1]) * UNITS[p]
        steps, smooth = np.linspace(-reach, reach, 62), np.linspace(-reach, reach, 801)
        below = (
            np.interp(steps, edges[p] * UNITS[p], np.r_[0, counts[p].cumsum()]) / counts[p].sum()
        )
        density = np.diff(below) / np.diff(steps)
        own.stairs(density, steps, fill=True, color=_TRIALS, alpha=0.55)
        if sigma > 0:
            bell = np.exp(-0.5 * (smooth / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
            own.plot(smooth, bell, color=_THEORY)
        own.set(xlabel=NAMES[p], yticks=[])
        own.locator_params("x", nbins=4)
    return drawing.png(figure)


def _ellipses(study: Study, index: int, named: Sequence[str]) -> bytes:
    places: list[tuple[str, Spread, tuple[int, ...]]] = [("centroid", study, (index,))]
    places += [(name, study.at, (index, k)) for k, name in enumerate(named[:_MOST_POINTS])]
    figure, axes = drawing.grid(3 * len(places), 3, (3.3, 2.3))
    for row, (name, spread, at) in enumerate(places):
        for own, plane in zip(axes[3 * row :], ([0, 1], [0, 2], [1, 2])):
            pick = np.ix_(plane, plane)
            seen = drawing.PLANE_95 * drawing.ellipse(spread.covariance[at][pick])
            own.fill(*(seen + spread.bias[at][plane, None]), color=_TRIALS, alpha=0.4)
            own.plot(
                *drawing.PLANE_95 * drawing.ellipse(spread.predicted_covariance[at][pick]),
                color=_THEORY,
            )
            own.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
            own.set_aspect("equal", "datalim")
            own.locator_params(nbins=3)
        drawing.label(axes[3 * row].title, name)
    return drawing.png(figure)
