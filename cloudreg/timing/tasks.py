"""The problems that are timed. Each task gives our call, NumPy's, and a judge of both."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.batch.device import device_name
from cloudreg.simulation.studies.running import simulate
from cloudreg.timing import baselines
from cloudreg_kernels import fit, fit_conformal, ransac, refine
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.transforms import Similarity

_NOISE, _THRESHOLD = 0.01, 0.05
_DRAWS = 52  # for a confidence of 0.999 with half of the matches wrong


class Contest(NamedTuple):
    ours: Callable[[], Any]
    numpy: Callable[[], Any]  # on the first `few` problems only
    error: Callable[[Any], float]


class Task(NamedTuple):
    points: int
    batches: tuple[int, ...]
    contest: Callable[[int, int, int, str, Any], Contest]  # points, batch, few, dtype, device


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


def _fits(name: str, n: int, batch: int, few: int, dtype: str, device: Any) -> Contest:
    """The contest of one estimator.

    Its error is the median distance of a moved point from the truth.
    """
    rng = np.random.default_rng(0)
    source, target, straight = planted(rng, batch, n)
    true = straight.apply(source)
    if name == "ransac":
        target[:, ::2] = rng.permuted(target[:, ::2], axis=1)[:, :, [1, 2, 0]]
    elif name == "conformal":
        bend = Conformal(np.zeros(3), rng.normal(0, 0.01, (batch, 3)), *vars(straight).values())
        target, true = target - true + bend.apply(source), bend.apply(source)
    pairs: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "fit": (fit, baselines.svd_fit),
        "ransac": (
            partial(ransac, threshold=_THRESHOLD),
            partial(baselines.ransac, threshold=_THRESHOLD, draws=_DRAWS),
        ),
        "refine": (
            partial(refine, loss="huber", loss_scale=2 * _NOISE),
            partial(baselines.huber, width=2 * _NOISE),
        ),
        "conformal": (fit_conformal, baselines.conformal),
    }
    ours, theirs = pairs[name]
    compiled = jax.jit(lambda x, y: ours(x, y).transform)
    host = source.astype(dtype), target.astype(dtype)
    placed = jax.device_put(host, device)

    def error(transform: Any) -> float:
        moved = jax.tree.map(lambda leaf: np.asarray(leaf)[:few], transform).apply(source[:few])
        return float(
            np.median(np.nan_to_num(np.linalg.norm(moved - true[:few], axis=2), nan=np.inf))
        )

    return Contest(
        lambda: jax.block_until_ready(compiled(*placed)),
        lambda: theirs(host[0][:few], host[1][:few]),
        error,
    )


def _trials(n: int, batch: int, few: int, dtype: str, device: Any) -> Contest:
    points, predicted = np.random.default_rng(0).uniform(-5, 5, (n, 3)), []

    def ours() -> np.ndarray:
        study = simulate(points, _NOISE, trials=batch, dtype=dtype, device=device_name(device))
        predicted.append(study.predicted_covariance)
        return study.covariance

    theirs = partial(baselines.study, points.astype(dtype), _NOISE, few)
    return Contest(ours, theirs, lambda seen: covariance_error(seen, predicted[0]))


TASKS = {
    "fit": Task(8, (1_000, 200_000), partial(_fits, "fit")),
    "ransac": Task(100, (100, 2_000), partial(_fits, "ransac")),
    "refine": Task(30, (100, 5_000), partial(_fits, "refine")),
    "conformal": Task(30, (100, 10_000), partial(_fits, "conformal")),
    "simulate": Task(8, (10_000, 1_000_000), _trials),
}
