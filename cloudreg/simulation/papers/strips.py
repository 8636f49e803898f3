"""Schut's tables 1 to 4, on strips simulated from his description of the two that he used."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io.text.table import Table
from cloudreg.simulation.papers.comparison import BEST, Outcome, compare
from cloudreg.simulation.papers.findings import Findings, Panel

_FOCAL, _BASE = 152_000.0, 90_000.0  # micrometres at photograph scale, the unit throughout
_ROWS = np.array([-1.0, 0, 1]) * _BASE
_NONE = (np.nan,) * 3
Printed = dict[str, tuple[float, float, float]]  # smallest, largest and mean, by method
Task = tuple[np.ndarray, np.ndarray]  # the true points and their weights, a row for each model


@dataclass(frozen=True)
class _Strip:
    name: str
    models: int
    relief: float  # the range of heights, as a share of the flying height
    noise: float  # of a photograph coordinate. The paper does not give it


_TEST_LINE = _Strip("International test", 19, 1800 / 10_000, 12)
_SUDBURY = _Strip("Sudbury", 13, 32 / 450, 8)


def _printed(*columns: tuple[float, float, float]) -> Printed:
    return dict(zip(("Schut 1968", "Schut 1972", "Oswal", "Blais"), columns))


_PRINTED = [
    (
        _printed((14, 40, 28), (13, 40, 27), (33, 341, 137), (33, 337, 136)),
        _printed(
            (0.0023, 0.0169, 0.0084), (4.4e-7, 6.16e-6, 3.09e-6), *[(0.0281, 0.293, 0.122)] * 2
        ),
    ),
    (
        _printed((12, 101, 54), (11, 97, 52), _NONE, _NONE),
        _printed((0.0017, 0.0112, 0.0067), (8e-8, 8.72e-6, 2.72e-6), _NONE, (4.8, 192, 54)),
    ),
    (
        _printed((7, 36, 15), (4, 15, 11), (37, 418, np.nan), (37, 419, np.nan)),
        _printed(
            (0.0008, 0.0393, 0.0118),
            (2e-8, 1.32e-6, 6.6e-7),
            (0.047, 0.439, np.nan),
            (0.0469, 0.44, np.nan),
        ),
    ),
    (
        _printed((15, 88, 43), (13, 85, 38), (22, 111, 59), (22, 111, 59)),
        _printed(
            (0.0045, 0.0265, 0.0121), (4.3e-7, 9.03e-6, 3.49e-6), *[(0.009, 0.101, 0.0448)] * 2
        ),
    ),
]


def run(seed: int) -> Findings:
    tables, panels = [], []
    for (title, found), (residuals, angles) in zip(outcomes(seed).items(), _PRINTED):
        rows = [["method", "RMS, µm", "printed", "from least squares, grad", "printed", "refused"]]
        for name in residuals:
            own = found[name]
            figures = _spread(own.rms), residuals[name], _spread(own.grads), angles[name]
            rows.append([name, *map(_three, figures), f"{own.refused.sum()} of {len(own.rms)}"])
        rows.append([BEST, _three(_spread(found[BEST].rms)), "as 1972", "", "", ""])
        tables.append(Table(f"{title}: smallest, largest and mean", rows))
        order = ["smallest", "largest", "mean"]
        ours = {name: list(_spread(found[name].grads)) for name in angles}
        theirs = {name: list(values) for name, values in angles.items()}
        panels.append(Panel(title, "grad from least squares", order, ours, theirs))
    remarks = [
        "The strips' coordinates were never printed, so the figures can agree only in kind.",
        "Oswal and Blais are shown as they come out; 'refused' counts where fit gives a status.",
    ]
    return Findings("Schut (1973): two strips of independent models", tables, panels, remarks)


def outcomes(seed: int) -> dict[str, dict[str, Outcome]]:
    rng = np.random.default_rng(seed)
    grid = np.array([(x, y) for x in (0, _BASE) for y in _ROWS])
    scattered = rng.uniform([0, -_BASE], [_BASE, _BASE], (_SUDBURY.models, 6, 2))
    counts = rng.integers(3, 7, _SUDBURY.models)
    wings = np.array([(0, -_BASE), (0, _BASE), (-0.2 * _BASE, 0), (0.2 * _BASE, 0)])
    tasks = [
        (_TEST_LINE, _terrain(rng, _TEST_LINE, grid), False),
        (_TEST_LINE, _terrain(rng, _TEST_LINE, grid[:3]), True),
        (_SUDBURY, (_terrain(rng, _SUDBURY, scattered)[0], np.arange(6) < counts[:, None]), False),
        (_SUDBURY, _terrain(rng, _SUDBURY, wings), True),
    ]
    found = {}
    for strip, (points, used), connects in tasks:
        if connects:  # on the common projection centre too; there is one connection fewer
            points, used = (
                np.pad(points[1:], ((0, 0), (1, 0), (0, 0))),
                np.c_[used[1:, :1], used[1:]],
            )
        source = _measured(rng, strip, points)
        target = _measured(rng, strip, points) if connects else points
        title = f"{strip.name}, {'model connections' if connects else 'absolute orientations'}"
        found[title] = compare(source, target, used.astype(float))
    return found


def _terrain(rng: np.random.Generator, strip: _Strip, plan: np.ndarray) -> Task:
    """Points within a few tenths of a millimetre of `plan`, below a projection centre at zero."""
    shape = (strip.models, plan.shape[-2])
    heights = _FOCAL * (strip.relief * rng.uniform(-0.5, 0.5, (*shape, 1)) - 1)
    return np.concatenate([plan + rng.normal(0, 100, (*shape, 2)), heights], -1), np.ones(
        shape, bool
    )


def _measured(rng: np.random.Generator, strip: _Strip, points: np.ndarray) -> np.ndarray:
    """The points as each model measures them.

    A height's error is a parallax's, times height over base.
    """
    sigma = strip.noise * np.array([1, 1, 2**0.5 * _FOCAL / _BASE])
    attitudes = Rotation.from_rotvec(rng.normal(0, 2, (len(points), 3)), degrees=True).as_matrix()
    return rng.normal(points, sigma) @ attitudes


def _spread(values: np.ndarray) -> tuple[float, float, float]:
    known = values[np.isfinite(values)]
    return (known.min(), known.max(), known.mean()) if len(known) else _NONE


def _three(values: tuple[float, float, float]) -> str:
    shown = (f"{v:.0f}" if v >= 10 else f"{v:.2g}".replace("nan", "-") for v in values)
    return "failed" if np.isnan(values).all() else " ".join(shown)
