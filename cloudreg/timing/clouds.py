"""The contests of `nearest`, `normals` and `icp`, on rolling ground of 10 by 10 m."""

from typing import Any

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.timing import baselines
from cloudreg.timing.contests import NOISE, Contest, Shape, on_device
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.icp.estimate import icp
from cloudreg_kernels.neighbours.clouds import nearest, normals

MODEL_POINTS = 4096  # of the one cloud that a batch is matched with
_MOST_DISTINCT, _MOST_NUMPY_POINTS = 1_000_000, 20_000  # points


def ground(rng: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy points (*shape, 3), and the true normals."""
    x, y = rng.uniform(-5, 5, (2, *shape))
    points = np.stack([x, y, np.sin(x) + np.cos(0.7 * y)], -1) + rng.normal(0, NOISE, (*shape, 3))
    across = np.stack([-np.cos(x), 0.7 * np.sin(0.7 * y), np.ones(shape)], -1)
    return points, across / np.linalg.norm(across, axis=-1, keepdims=True)


def contest(name: str, shape: Shape, batch: int, dtype: str, device: Any) -> Contest:
    rng, n = np.random.default_rng(0), shape.points
    distinct, few = (min(batch, max(most // n, 1)) for most in (_MOST_DISTINCT, _MOST_NUMPY_POINTS))
    (true, across), model = ground(rng, distinct, n), ground(rng, MODEL_POINTS)[0].astype(dtype)
    turns = Rotation.from_rotvec(rng.normal(0, 0.04, (distinct, 3))).as_matrix()
    away = Similarity(np.ones(distinct), turns, rng.normal(0, 0.2, (distinct, 3)))
    points = (away.apply(true) if name == "icp" else true).astype(dtype)
    some = points[:few]
    ours, theirs, errors = {
        "nearest": (
            lambda x: nearest(x, model).distances[..., 0],
            lambda: baselines.nearest(some, model),
            lambda distances: distances,
        ),
        "normals": (
            normals,
            lambda: baselines.normals(some),
            lambda found: np.linalg.norm(np.cross(found, across[:few]), axis=-1),
        ),
        "icp": (
            lambda x: icp(x, model).transform,
            lambda: baselines.icp(some, model),
            lambda found: np.linalg.norm(found.apply(some) - true[:few], axis=-1),
        ),
    }[name]

    def error(found: Any) -> float:
        own = errors(jax.tree.map(lambda leaf: np.asarray(leaf)[:few], found))
        return float(np.median(np.nan_to_num(own, nan=np.inf)))

    _, call, peak_bytes = on_device(ours, [points], batch, device)
    return Contest(call, theirs, few, error, {}, peak_bytes)
