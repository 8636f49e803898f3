"""A bare tunnel with spheres: free, and on control whose ids match nothing."""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial.transform import Rotation

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg.io.cloud import move

UTM, LONG, BLUNDER = (512_000, 5_403_000, 300), 30, 0.03
PROBES = np.vstack([np.eye(3), -np.eye(3)]) * 5  # metres round each scanner


def row(case: str, scans: Path, spheres: list[int], blunder: float = 0) -> list[str]:
    """The survey on those spheres as control, of which the third is wrong by `blunder`."""
    truth, frame = json.loads((scans / "truth.json").read_text()), np.eye(4)
    frame[:3] = np.c_[Rotation.from_euler("z", 37, degrees=True).as_matrix(), UTM]
    known = move(frame, np.array(truth["spheres"])[spheres, :3])
    known[2:3, 1] += blunder
    with TemporaryDirectory() as out:
        control = Path(out, "control.csv")
        np.savetxt(control, np.c_[range(1, len(known) + 1), known], "%d,%.4f,%.4f,%.4f")
        survey = cloudreg.workflows.register(
            sorted(scans.glob("*.laz")),
            output=out,
            poses_only=True,
            **({"control": control, "control_columns": "id,x,y,z"} if spheres else {}),
        )
    poses = {name: np.array(pose) for name, pose in truth["poses"].items()}
    frame = frame if spheres else np.linalg.inv(poses[survey.reference])
    misses = [
        one.transform.apply(PROBES) - move(frame @ poses[one.name], PROBES)
        for one in survey.stations
        if one.placed
    ]
    largest = np.sqrt(np.square(misses).sum(2).mean(1)).max()
    rejected = ", ".join(survey.control.rejected if survey.control else [])
    return [case, f"{len(misses)} of {len(poses)}", f"{largest * 1e3:.2f} mm", rejected]


def spheres_of(scans: Path) -> int:
    return len(json.loads((scans / "truth.json").read_text())["spheres"])


def rows(seed: int) -> Iterator[list[str]]:
    with reference.job("tunnel", seed, targets=True) as scans:
        six = np.linspace(0, spheres_of(scans) - 1, 6).round().astype(int).tolist()
        yield row("No control", scans, [])
        yield row("Six control points", scans, six)
        yield row("The same, with point 3 wrong by 30 mm", scans, six, BLUNDER)
    with reference.job("tunnel", seed, LONG, targets=True) as scans:
        last = spheres_of(scans) - 1
        yield row("Six at one end", scans, list(range(6)))
        yield row(
            "Two at each end and in the middle",
            scans,
            [0, 1, last // 2, last // 2 + 1, last - 1, last],
        )


def run(options: Namespace) -> None:
    if reference.load(options, "control"):
        table("control", ["Case", "Placed", "Largest error", "Rejected"], rows(options.seed))
