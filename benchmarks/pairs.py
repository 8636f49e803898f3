"""How often `register_pair` is right, wrong or refuses, on real scans with reference poses."""

import importlib
import sys
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import median
from types import ModuleType

import cloudreg
from benchmarks.measure import table, timed

KINDS = {"full": "Whole scans", "thin": "Cut to 20% overlap", "apart": "Cut to no overlap"}


def row(cases: ModuleType, sites: list[Path], kind: str) -> list[str]:
    verdicts, seconds = Counter[str](), []
    for site in sites:
        for case in cases.pairs(cases.load(site), kind):
            pair, took = timed(partial(cloudreg.register_pair, case.source, case.target))
            verdicts[cases.judge(case, pair.transform.matrix if pair.accepted else None)] += 1
            seconds.append(took)
    counts = (str(verdicts[verdict]) for verdict in ("right", "refused", "wrong"))
    return [KINDS[kind], str(len(seconds)), *counts, f"{median(seconds):.1f} s"]


def run(options: Namespace) -> None:
    reference = Path(options.reference)
    if not (reference / "tools" / "cases.py").exists():
        print(f"\npairs: skipped, since the reference scans are not at {reference}")
        return
    sys.path.append(str(reference / "tools"))
    cases = importlib.import_module("cases")
    sites = sorted(path.parent for path in reference.glob("data/scans/*/poses.json"))
    header = ["Case", "Pairs", "Accepted and right", "Refused", "Accepted and wrong", "Median time"]
    table("register_pair, with no options", header, (row(cases, sites, kind) for kind in KINDS))
