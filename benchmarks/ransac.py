"""RANSAC from NumPy, beside a loop over pycolmap."""

from argparse import Namespace

import numpy as np
import pycolmap

import cloudreg
from benchmarks.tables import table
from cloudreg.timing.tasks import planted
from cloudreg.timing.timing import alternate, timed

THRESHOLD, CONFIDENCE, RIGHT_WITHIN = 0.05, 0.999, 0.1
# Matches, the share that is wrong, the batch, and how much of it the peer is given.
SIZES = ((100, 0.5, 4000, 4000), (1000, 0.9, 200, 200), (1000, 0.99, 8, 1))


def with_pycolmap(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """3x4 matrices. These options make it stop at the same confidence; its defaults are slower."""
    options = pycolmap.RANSACOptions(
        max_error=THRESHOLD,
        confidence=CONFIDENCE,
        min_num_trials=0,
        dyn_num_trials_multiplier=1,
        min_inlier_ratio=0.005,
        max_num_trials=10**8,
    )
    answers = [pycolmap.estimate_sim3d_robust(x, y, options) for x, y in zip(sources, targets)]
    return np.array([a["tgt_from_src"].matrix() if a else np.full((3, 4), np.nan) for a in answers])


def row(n: int, wrong: float, batch: int, peer_batch: int, repeats: int) -> list[str]:
    rng = np.random.default_rng(0)
    source, target, truth = planted(rng, batch, n)
    misled = rng.permuted(np.tile(np.arange(n) < round(n * wrong), (batch, 1)), axis=1)
    target[misled] = truth.apply(rng.uniform(-5, 5, source.shape))[misled]

    def ours() -> np.ndarray:
        found = cloudreg.ransac(source, target, threshold=THRESHOLD, confidence=CONFIDENCE)
        return np.where((found.status == 0)[:, None, None], found.transform.matrix[:, :3], np.nan)

    def theirs() -> np.ndarray:
        return with_pycolmap(source[:peer_batch], target[:peer_batch])

    def right(matrices: np.ndarray) -> str:
        count = len(matrices)
        moved = source[:count] @ matrices[..., :3].mT + matrices[:, None, :, 3]
        misses = np.linalg.norm(moved - truth.apply(source)[:count], axis=-1).max(1)
        return f"{np.sum(misses <= RIGHT_WITHIN):,} of {count:,}"

    whole = peer_batch == batch
    timings = alternate({"ours": ours} | ({"peer": theirs} if whole else {}), repeats)
    answers, seconds = (timings["peer"].result, timings["peer"].seconds) if whole else timed(theirs)
    own, peer = timings["ours"].seconds / batch, seconds / peer_batch
    return [
        f"{n:,}",
        f"{wrong:.0%}",
        f"{batch:,}",
        *(f"{value * 1e6:,.0f}" for value in (peer, own)),
        f"**{peer / own:.1f}**",
        right(answers),
        right(timings["ours"].result),
        f"{timings['ours'].compiling:.0f} s",
    ]


def run(options: Namespace) -> None:
    header = ["Matches", "Wrong", "Batch", "pycolmap", "Ours", "Ratio"]
    header += ["Right, pycolmap", "Right, ours", "Compiling"]
    table("ransac: microseconds a problem", header, (row(*s, options.repeats) for s in SIZES))
