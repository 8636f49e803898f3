"""How often `register_pair` is right, wrong or refuses, on real scans with reference poses."""

from argparse import Namespace
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudreg
from benchmarks import reference
from benchmarks.tables import table
from cloudreg_kernels.core.batching import cores

KINDS = {"full": "Whole scans", "thin": "Cut to 20% overlap", "apart": "Cut to no overlap"}


def row(cases: ModuleType, sites: list[Path], kind: str, seed: int) -> list[str]:
    def outcome(case: Any) -> str:
        pair = cloudreg.register_pair(case.source, case.target)
        return cases.judge(case, pair.transform.matrix if pair.accepted else None)

    with ThreadPoolExecutor(cores()) as pool:
        by_site = {
            site.name: Counter(pool.map(outcome, cases.pairs(cases.load(site, seed), kind, seed)))
            for site in sites
        }
    total = sum(by_site.values(), Counter[str]())
    counts = (str(total[verdict]) for verdict in ("right", "refused", "wrong"))
    right = ", ".join(f"{name} {c['right']}/{c.total()}" for name, c in by_site.items())
    return [KINDS[kind], str(seed), str(total.total()), *counts, right]


def run(options: Namespace) -> None:
    if found := reference.load(options, "pairs"):
        header = ["Case", "Seed", "Pairs", "Accepted and right", "Refused", "Accepted and wrong"]
        rows = (row(*found, kind, options.seed) for kind in KINDS)
        table("register_pair, with no options", [*header, "Right, by site"], rows)
