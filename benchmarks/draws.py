"""Surveys with most of their stations missing, so that few can contradict a like place."""

import json
from argparse import Namespace
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks import reference
from benchmarks.tables import table
from cloudreg.registration.layout.probabilities import Outlook, total
from cloudreg.registration.layout.score import group_at
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.work import Work

JOBS = ("offices", "empty-offices", "glazed-offices", "house", "carpark", "storeys", "flats")
JOBS += ("plant", "forest", "mine")
DRAWS = 10  # of each job
COLUMNS = ["Stations", "Placed", "Draws with a wrong one", "Of those, alike", "Truth outscores"]


def judged(outlook: Outlook, placed: list[int], truth: np.ndarray) -> list[bool]:
    """Whether a station is wrong; by links that contradict nothing; and the truth scores more."""
    comparisons = outlook.comparisons

    def is_right(pair: tuple[int, int]) -> bool:
        own, true = (np.linalg.solve(x[pair[1]], x[pair[0]]) for x in (outlook.poses, truth))
        return bool(comparisons.are_one(pair[0], own[None], true)[0])

    homes = np.where(np.isin(range(len(truth)), placed), -1, np.arange(len(truth)))
    wrong = [link for link in outlook.tree(homes) if not is_right(link.pair)]
    true = group_at(dict(enumerate(truth)), comparisons)
    best = max(true.score, total(true.pieces(true.has, comparisons)))
    is_alike = bool(wrong) and all(link.cost == 0 for link in wrong)
    return [bool(wrong), is_alike, best > total(outlook.layout) + 1]


def row(name: str, seed: int) -> list[str]:
    with reference.job(name, seed, step=0.2) as folder:
        poses = json.loads((folder / "truth.json").read_text())["poses"]
        run = Run.of([folder / f"{own}.laz" for own in poses], Options(no_targets=True), Work())
    into = [np.array(station.from_file.matrix) for station in run.stations]
    truth = into[0] @ np.array(list(poses.values())) @ np.linalg.inv(into)
    rng, sums = np.random.default_rng(seed), Counter[str]()
    for draw in range(DRAWS):
        kept = rng.permutation(len(truth))[: rng.integers(2, 2 * len(truth) // 3 + 1)]
        kept = kept if draw % 2 else np.sort(kept)  # every other has its names shuffled
        names = [run.names[k] for k in np.sort(kept)]
        some = replace(run, stations=[run.stations[k] for k in kept], names=names)
        placed = sorted((placing := some.linked()).groups[0])
        found = judged(placing.linking.outlook, placed, truth[kept])
        sums.update(dict(zip(COLUMNS, [len(kept), len(placed), *map(int, found)])))
    return [name, *(str(sums[column]) for column in COLUMNS)]


def run(options: Namespace) -> None:
    if reference.load(options, "draws"):
        rows = (row(name, options.seed) for name in JOBS)
        table(f"{DRAWS} draws of each job, at seed {options.seed}", ["Job", *COLUMNS], rows)
