"""The conformal fit from NumPy, beside batched NumPy and a loop over SciPy."""

from argparse import Namespace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from benchmarks.tables import table
from cloudreg.timing import baselines
from cloudreg.timing.tasks import planted
from cloudreg.timing.timing import alternate
from cloudreg_kernels.conformal.chart import map_of
from cloudreg_kernels.conformal.start import straight_and_bent

BATCH, POINTS, LOOPED, BATCHED = 10_000, 30, 200, 3333


def misfit(p: np.ndarray, m: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Equation 41 for a shift, a rotation vector, a scale and c."""
    c, square = p[7:], np.einsum("ij,ij->i", m, m)[:, None]
    bent = (m - square * c) / (1 - 2 * (m @ c)[:, None] + (c @ c) * square)
    return (bent @ (p[6] * Rotation.from_rotvec(p[3:6]).as_matrix()).T + p[:3] - target).ravel()


def row(bend: float, repeats: int) -> list[str]:
    rng = np.random.default_rng(0)
    source, _, straight = planted(rng, BATCH, POINTS)
    centre = source.mean(1)
    m = source - centre[:, None]
    c = rng.normal(size=(BATCH, 3))
    c *= bend / (np.linalg.norm(c, axis=1) * np.linalg.norm(m, axis=2).max(1))[:, None]
    truth = cloudreg.Conformal(centre, c, straight.scale, straight.rotation, straight.translation)
    target = truth.apply(source) + rng.normal(0, 0.01, source.shape)

    # SciPy is given our start, and is not charged for it.
    zeros, ones = list(np.zeros((3, LOOPED))), np.ones((LOOPED, POINTS))
    start = straight_and_bent(m[:LOOPED], target[:LOOPED], ones, zeros, zeros, ones[:, 0])[1]
    start = map_of(start, centre[:LOOPED])
    vectors = Rotation.from_matrix(np.array(start.rotation)).as_rotvec()
    starts = np.c_[start.translation, vectors, start.scale, start.c]

    def loop() -> np.ndarray:
        problems = zip(starts, zip(m, target))
        return np.array([least_squares(misfit, p, args=a, method="lm").cost for p, a in problems])

    calls = {
        "SciPy": loop,
        "NumPy": lambda: baselines.conformal(source[:BATCHED], target[:BATCHED]),
        "ours": lambda: cloudreg.fit_conformal(source, target),
    }
    theirs, batched, ours = alternate(calls, repeats).values()
    each = theirs.seconds / LOOPED, batched.seconds / BATCHED, ours.seconds / BATCH
    gap = np.abs(ours.result.rmse[:LOOPED] / np.sqrt(2 * theirs.result / POINTS) - 1).max()
    return [
        f"{bend:g}",
        *(f"{seconds * 1e6:,.1f}" for seconds in each),
        *(f"**{seconds / each[2]:.1f}**" for seconds in each[:2]),
        f"{np.sum(ours.result.status == cloudreg.Status.OK):,}",
        f"{gap:.0e}",
        f"{ours.compiling:.1f} s",
    ]


def run(options: Namespace) -> None:
    header = ["Bend", "SciPy", "NumPy", "Ours", "Ratio, SciPy", "Ratio, NumPy", "Solved"]
    header += ["Residual against SciPy", "Compiling"]
    rows = (row(bend, options.repeats) for bend in (0.3, 0.01))
    table("conformal: microseconds a problem", header, rows)
