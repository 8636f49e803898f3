"""The real scans and their judge, which are not part of the project."""

import importlib
import sys
from argparse import Namespace
from pathlib import Path
from types import ModuleType


def load(options: Namespace, suite: str) -> tuple[ModuleType, list[Path]] | None:
    """The module of cases and the sites' folders; None, with a word why, where they are absent."""
    folder = Path(options.reference)
    if not (folder / "tools" / "cases.py").exists():
        print(f"\n{suite}: skipped, since the reference scans are not at {folder}")
        return None
    sys.path.append(str(folder / "tools"))
    sites = sorted(path.parent for path in folder.glob("data/scans/*/poses.json"))
    return importlib.import_module("cases"), sites
