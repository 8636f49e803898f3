"""The simulated offices on a Dask scheduler with two worker processes, beside one process."""

import importlib
import json
import os
import signal
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

from benchmarks import reference
from benchmarks.tables import table
from cloudreg import workflows
from cloudreg.timing.timing import timed

_PROBES = np.c_[np.vstack([np.eye(3), -np.eye(3)]) * 5, np.ones(6)].T  # 5 m round a scanner


def matrices(out: Path) -> dict[str, np.ndarray]:
    stations = json.loads((out / "poses.json").read_text())["stations"]
    return {one["name"]: np.array(one["matrix"]) for one in stations if one["placed"]}


def run(options: Namespace) -> None:
    if not reference.load(options, "cluster"):
        return
    jobs = importlib.import_module("jobs")
    with (
        reference.job("offices", options.seed) as scans,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
        ) as at,
        Client(at) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill(stage: str, done: int, total: int) -> None:
            if stage == "comparing pairs" and 2 * done > total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        ways: dict[str, dict[str, Any]] = {
            "One process": {},
            "Two workers": {"scheduler": at.scheduler_address},
            "One killed amid the pairs": {"scheduler": at.scheduler_address, "progress": kill},
        }
        rows = []
        for number, (name, way) in enumerate(ways.items()):
            out = scans / f"out{number}"
            seconds = timed(partial(workflows.register, scans, output=out, poses_only=True, **way))[
                1
            ]
            ours, first = matrices(out), matrices(scans / "out0")
            gap = max(np.abs((ours[k] - first[k]) @ _PROBES).max() for k in ours.keys() & first)
            *counts, _ = jobs.judge(scans, out / "poses.json").values()
            same = "yes" if ours.keys() == first.keys() else "NO"
            rows.append([name, *map(str, counts), same, f"{gap * 1e3:.4f} mm", f"{seconds:.0f} s"])
    header = ["", "Right", "Wrong", "Left out", "Same stations", "Largest difference", "Time"]
    table("register on a cluster, compiling included", header, rows)
