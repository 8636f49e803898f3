"""The real scans and their judge, which are not part of the project."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np


def load(options: Namespace, suite: str) -> tuple[ModuleType, list[Path]] | None:
    """The module of cases and the sites' folders; None, with a word why, where they are absent."""
    folder = Path(options.reference)
    if not (folder / "tools" / "cases.py").exists():
        print(f"\n{suite}: skipped, since the reference scans are not at {folder}")
        return None
    sys.path.append(str(folder / "tools"))
    sites = sorted(path.parent for path in folder.glob("data/scans/*/poses.json"))
    return importlib.import_module("cases"), sites


@contextmanager
def job(
    name: str,
    seed: int,
    *size: int,
    targets: bool = False,
    step: float = 0.15,
    errors: tuple[float, ...] = (0, 0, 0, 0),
) -> Iterator[Path]:
    """A folder with the scans of a simulated field job, and its `truth.json`. Call `load` first."""
    jobs, rng = importlib.import_module("jobs"), np.random.default_rng(seed)
    with TemporaryDirectory() as place:
        jobs.write(jobs.JOBS[name](rng, *size), Path(place), rng, targets, step, errors)
        yield Path(place)
