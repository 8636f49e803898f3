"""`ransac` on real FPFH matches, beside the solver of KISS-Matcher."""

import json
from argparse import Namespace
from pathlib import Path

import kiss_matcher
import numpy as np
from scipy.spatial.transform import Rotation

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg.timing.timing import alternate

THRESHOLD, VOXEL = 0.6, 0.3
MOST_DEGREES, MOST_SHIFT = 5.0, 0.6


def row(path: Path, truth: np.ndarray, options: Namespace) -> list[str]:
    source, target = np.split(np.loadtxt(path), 2, axis=1)
    theirs = [list(points.astype(np.float32)) for points in (source, target)]
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(VOXEL))

    def with_kiss_matcher() -> tuple[np.ndarray, np.ndarray, str]:
        matcher.reset_solver()
        found = matcher.prune_and_solve(*theirs)
        return found.rotation, found.translation, "valid" if found.valid else "not valid"

    def with_cloudreg() -> tuple[np.ndarray, np.ndarray, str]:
        own = cloudreg.ransac(source, target, threshold=THRESHOLD, model="rigid", seed=options.seed)
        return own.transform.rotation, own.transform.translation, cloudreg.Status(own.status).name

    def verdict(rotation: np.ndarray, shift: np.ndarray, status: str) -> str:
        if not np.isfinite(rotation).all():
            return status
        degrees = np.degrees(Rotation.from_matrix(rotation @ truth[:3, :3].T).magnitude())
        length = np.linalg.norm(shift - truth[:3, 3])
        word = "right" if degrees < MOST_DEGREES and length < MOST_SHIFT else "**wrong**"
        return f"{word} ({degrees:.1f}°, {length:.2f} m), {status}"

    both = alternate({"peer": with_kiss_matcher, "ours": with_cloudreg}, options.repeats)
    misses = np.linalg.norm(source @ truth[:3, :3].T + truth[:3, 3] - target, axis=1)
    return [
        path.stem,
        f"{len(source):,}",
        f"{np.sum(misses < THRESHOLD)}",
        *(f"{timing.seconds * 1e3:.0f} ms" for timing in both.values()),
        f"**{both['peer'].seconds / both['ours'].seconds:.1f}**",
        *(verdict(*timing.result) for timing in both.values()),
    ]


def run(options: Namespace) -> None:
    if reference.load(options, "matches"):
        folder = Path(options.reference, "data/matches")
        truths = json.loads((folder / "truth.json").read_text()).items()
        header = ["Set", "Matches", "True", "KISS-Matcher", "Ours", "Ratio", "Its pose", "Our pose"]
        rows = (row(folder / f"{name}.txt", np.array(truth), options) for name, truth in truths)
        table("real matches", header, rows)
