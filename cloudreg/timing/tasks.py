"""The problems that are timed. Each task gives our call, NumPy's, and a judge of both."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.batch.device import device_name
from cloudreg.simulation.studies.running import simulate
from cloudreg.timing import baselines, clouds, peers
from cloudreg.timing.contests import NOISE, Contest, Shape, on_device
from cloudreg_kernels import fit, fit_conformal, ransac, refine
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.transforms import Similarity

_THRESHOLD, _MISSED = 0.05, 0.001
_MOST_DISTINCT = 2_000_000  # points; a larger batch repeats its problems
_MOST_NUMPY_POINTS = 100_000


class Task(NamedTuple):
    shapes: tuple[Shape, ...]  # the usual one first
    batches: tuple[int, ...]  # of that one
    contest: Callable[[Shape, int, str, Any], Contest]  # also of the batch, dtype and device


def planted(
    rng: np.random.Generator, batch: int, n: int
) -> tuple[np.ndarray, np.ndarray, Similarity]:
    """Points in a 10 m cube, their images with 1 cm of noise, and transforms of scale 0.5 to 2."""
    source = rng.uniform(-5, 5, (batch, n, 3))
    rotation = Rotation.from_quat(rng.normal(size=(batch, 4))).as_matrix()
    truth = Similarity(rng.uniform(0.5, 2, batch), rotation, rng.normal(0, 10, (batch, 3)))
    return source, truth.apply(source) + rng.normal(0, 0.01, source.shape), truth


def covariance_error(seen: np.ndarray, predicted: np.ndarray) -> float:
    """The largest difference between two covariances, in units of sqrt(Pii Pjj)."""
    sigmas = np.sqrt(np.diag(predicted))
    return float(np.abs((seen - predicted) / np.outer(sigmas, sigmas)).max())


def _fits(name: str, shape: Shape, batch: int, dtype: str, device: Any) -> Contest:
    """The contest of one estimator.

    Its error is the median distance of a moved point from the truth.
    """
    rng, n = np.random.default_rng(0), shape.points
    distinct, draws = min(batch, _MOST_DISTINCT // n), _draws(shape.wrong)
    few = min(batch, max(_MOST_NUMPY_POINTS // n * _draws(0.5) // max(draws, _draws(0.5)), 1))
    source, target, straight = planted(rng, distinct, n)
    true = straight.apply(source)
    if wrong := round(n * shape.wrong):
        target[:, :wrong] = straight.apply(rng.uniform(-5, 5, (distinct, wrong, 3)))
    elif name == "conformal":
        bend = Conformal(np.zeros(3), rng.normal(0, 0.01, (distinct, 3)), *vars(straight).values())
        target, true = target - true + bend.apply(source), bend.apply(source)
    pairs: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "fit": (fit, baselines.svd_fit),
        "ransac": (
            partial(ransac, threshold=_THRESHOLD),
            partial(baselines.ransac, threshold=_THRESHOLD, draws=draws),
        ),
        "refine": (
            partial(refine, loss="huber", loss_scale=2 * NOISE),
            partial(baselines.huber, width=2 * NOISE),
        ),
        "conformal": (fit_conformal, baselines.conformal),
    }
    ours, theirs = pairs[name]
    host = source.astype(dtype), target.astype(dtype)
    placed, call, peak_bytes = on_device(lambda x, y: ours(x, y).transform, host, batch, device)

    def error(found: Any) -> float:
        if isinstance(found, Sequence):
            found = peers.first_of(found, few)
        moved = jax.tree.map(lambda leaf: np.asarray(leaf)[:few], found).apply(source[:few])
        return float(
            np.median(np.nan_to_num(np.linalg.norm(moved - true[:few], axis=2), nan=np.inf))
        )

    return Contest(
        call,
        lambda: theirs(host[0][:few], host[1][:few]),
        few,
        error,
        (peers.fits(*placed) if name == "fit" else {}) | {peers.COPY: peers.copy(*placed)},
        peak_bytes,
    )


def _draws(wrong: float) -> int:
    """The samples of three that reach `ransac`'s confidence, which NumPy is told."""
    return math.ceil(math.log(_MISSED) / math.log1p(-((1 - wrong) ** 3))) if wrong else 1


def _trials(shape: Shape, batch: int, dtype: str, device: Any) -> Contest:
    n, few = shape.points, min(batch, _MOST_NUMPY_POINTS // shape.points)
    points, predicted = np.random.default_rng(0).uniform(-5, 5, (n, 3)), []

    def ours() -> np.ndarray:
        study = simulate(points, NOISE, trials=batch, dtype=dtype, device=device_name(device))
        predicted.append(study.predicted_covariance)
        return study.covariance

    theirs = partial(baselines.study, points.astype(dtype), NOISE, few)
    return Contest(ours, theirs, few, lambda x: covariance_error(x, predicted[0]), {}, lambda: None)


TASKS = {
    "fit": Task(tuple(map(Shape, (8, 3, 64, 1024))), (1_000, 200_000), partial(_fits, "fit")),
    "ransac": Task(
        (Shape(100, 0.5), Shape(100, 0.8), Shape(1000, 0.8)), (100, 2_000), partial(_fits, "ransac")
    ),
    "refine": Task((Shape(30), Shape(300)), (100, 5_000), partial(_fits, "refine")),
    "conformal": Task((Shape(30),), (100, 10_000), partial(_fits, "conformal")),
    "nearest": Task((Shape(256),), (10, 1_000), partial(clouds.contest, "nearest")),
    "normals": Task((Shape(1024),), (10, 200), partial(clouds.contest, "normals")),
    "icp": Task((Shape(256),), (10, 1_000), partial(clouds.contest, "icp")),
    "simulate": Task((Shape(8),), (10_000, 1_000_000), _trials),
}
