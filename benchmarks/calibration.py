"""Fits the model's parameters of agreement, and holds its probabilities against what is right.

Each site is judged with parameters that were fitted without it.
"""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from benchmarks import reference
from benchmarks.tables import table
from cloudreg.outcomes import CONFIDENCE
from cloudreg.registration.layout.comparisons import Comparison, Comparisons
from cloudreg.registration.layout.model import Parameters
from cloudreg.registration.pair.search import DEEP, PLANS, SHAPES, Depth, search
from cloudreg.registration.station.reading.scan import open_scan, shared_voxel
from cloudreg.registration.station.station import Station, prepare
from cloudreg.registration.work import Work
from cloudreg.simulation.sites import scanner
from cloudreg.simulation.sites.building import hall
from cloudreg_kernels.core.models import MODELS

FITTED = ("apart", "agreeing", "sharp", "inexact")
PAIRS = 200  # of each kind of fragments
JOBS = ("house", "offices-through-doors", "carpark", "forest", "mine")
UNRELATED = "Different scenes"
PLOT = Path("build/calibration.png")
_KEPT = 8  # poses of a pair
_FLOOR = -9.0  # of a pair's log-likelihood: no parameter can tell two like places apart


class Trial(NamedTuple):
    site: str
    kind: str
    poses: list[Comparison]
    are_right: np.ndarray

    def scores(self, model: Parameters) -> np.ndarray:
        """Those of the poses, and last that of no overlap."""
        own = (model.credit(x.support, x.cost) - x.cost - model.apart for x in self.poses)
        return np.array([*own, 0.0])

    def likelihood(self, model: Parameters) -> float:
        chances = softmax(self.scores(model))
        return np.log(
            chances[np.r_[self.are_right, not self.are_right.any()]].sum() + np.exp(_FLOOR)
        )

    def outcome(self, model: Parameters) -> tuple[float, bool]:
        """The best pose's probability, and whether it is right."""
        if not self.poses:
            return 0.0, False
        best = (scores := self.scores(model))[:-1].argmax()
        return np.exp(scores[best] - logsumexp(scores)), self.are_right[best]


def trial(
    site: str,
    kind: str,
    ends: Sequence[Station],
    is_right: Callable[[np.ndarray], bool],
    depths: Sequence[Depth] = (PLANS, SHAPES, DEEP),
) -> Trial:
    (source, target), rigid = ends, MODELS["rigid"]
    comparisons = Comparisons([target, source], rigid, Work())
    comparisons.add({(1, 0): [x for own in depths for x in search(source, target, rigid, own)]})
    poses = comparisons.searched.get((1, 0), [])
    poses = sorted(poses, key=lambda x: -comparisons.model.by_chance(x.support, x.cost))[:_KEPT]
    in_files = ((target.from_file.inverse() @ x.fit.pose @ source.from_file).matrix for x in poses)
    return Trial(site, kind, poses, np.array([*map(is_right, in_files)], bool))


def prepared(clouds: Sequence) -> list[Station]:
    scans = [open_scan("a scan", cloud) for cloud in clouds]
    return [prepare(scan, shared_voxel(scans, np.ones(len(scans)))) for scan in scans]


def of_fragments(cases: ModuleType, folder: Path, seed: int) -> Iterator[Callable[[], Trial]]:
    rng = np.random.default_rng(seed)
    scenes = {x.parent.name: json.loads(x.read_text()) for x in sorted(folder.glob("*/truth.json"))}

    @cache
    def station(scene: str, name: str) -> Station:
        return prepare(open_scan(name, folder / scene / f"{name}.laz"), 0.05)

    def judged(kind: str, ends: list[tuple[str, str]], truth: np.ndarray | None) -> Trial:
        def is_right(matrix: np.ndarray) -> bool:
            return truth is not None and np.all(
                np.less(cases.error(matrix, truth, np.zeros((1, 3))), (15, 0.3))
            )

        return trial(ends[0][0], kind, [station(*end) for end in ends], is_right)

    for kind in ("3DMatch", "3DLoMatch"):
        every = [(scene, pair) for scene, own in scenes.items() for pair in own["pairs"][kind]]
        for scene, pair in (every[row] for row in rng.permutation(len(every))[:PAIRS]):
            ends = [(scene, pair[end]) for end in ("source", "target")]
            yield partial(judged, kind, ends, np.array(pair["matrix"]))
    for _ in range(PAIRS):
        two = rng.permutation(list(scenes))[:2].tolist()
        yield partial(
            judged, UNRELATED, [(x, rng.choice(list(scenes[x]["poses"]))) for x in two], None
        )


def of_scans(cases: ModuleType, sites: Sequence[Path], seed: int) -> Iterator[Callable[[], Trial]]:
    def judged(site: str, kind: str, case: object) -> Trial:
        ends = prepared([case.source, case.target])
        return trial(site, kind, ends, lambda matrix: cases.judge(case, matrix) == "right")

    for own in range(seed + 1, seed + 4):
        solids, places = hall(rng := np.random.default_rng(own))
        poses = [scanner.set_up(x, y, rng) for x, y in places]
        scans = [cases.Scan("", scanner.scan(solids, pose, rng, 0.5), pose) for pose in poses]
        for case in (*cases.pairs(scans, "thin", own), *cases.pairs(scans, "apart", own)):
            yield partial(judged, "hall", "Simulated", case)
    for site in sites:
        for kind in ("full", "thin", "apart"):
            # The nearly symmetric office is what tells a like place, and has few pairs.
            for own in range(seed, seed + (3 if site.name == "office" and kind != "full" else 1)):
                for case in cases.pairs(cases.load(site, own), kind, own):
                    yield partial(judged, site.name, f"Scans, {kind}", case)


def of_job(cases: ModuleType, name: str, seed: int) -> list[Trial]:
    with reference.job(name, seed, step=0.3) as folder:
        truth = json.loads((folder / "truth.json").read_text())["poses"]
        stations = prepared([folder / f"{own}.laz" for own in truth])
    probes, found = 5 * np.vstack([np.eye(3), -np.eye(3)]), []
    for (target, a), (source, b) in combinations(zip(stations, truth.values()), 2):
        case = cases.Case("", probes, probes, np.linalg.solve(a, b), 1 / source.from_file.scale)
        depth = PLANS if source.has_plan and target.has_plan else SHAPES
        is_right = partial(lambda case, matrix: cases.judge(case, matrix) == "right", case)
        found.append(trial(name, "Simulated", (source, target), is_right, [depth]))
    return found


def fitted(trials: Sequence[Trial]) -> Parameters:
    def model(values: np.ndarray) -> Parameters:
        return replace(Parameters(), **dict(zip(FITTED, values.tolist())))

    def loss(values: np.ndarray) -> float:
        own = model(values)
        return -sum(one.likelihood(own) for one in trials)

    start = [getattr(Parameters(), name) for name in FITTED]
    return model(
        minimize(loss, start, method="Nelder-Mead", options={"xatol": 0.02, "fatol": 0.1}).x
    )


def report(trials: Sequence[Trial]) -> None:
    best, sites = fitted(trials), dict.fromkeys(x.site for x in trials if x.kind != "Simulated")
    rows = (
        [name, f"{getattr(best, name):.2f}", f"{getattr(Parameters(), name)}"] for name in FITTED
    )
    table(f"The parameters, from {len(trials)} pairs", ["Name", "Fitted", "In use"], rows)
    without = {site: fitted([one for one in trials if one.site != site]) for site in sites}
    outcomes = {
        kind: np.array([x.outcome(without[x.site]) for x in trials if x.kind == kind]).T
        for kind in dict.fromkeys(x.kind for x in trials if x.site in sites)
    }
    header = [
        "Kind",
        "Pairs",
        "Best pose right",
        "At 0.99: right",
        "Wrong",
        "At 0.999: right",
        "Wrong",
    ]
    counts = (
        [
            kind,
            len(right),
            right.sum(),
            *(np.sum((chances >= p) & (right == x)) for p in (0.99, CONFIDENCE) for x in (1, 0)),
        ]
        for kind, (chances, right) in outcomes.items()
    )
    rows = ([kind, *(f"{x:.0f}" for x in rest)] for kind, *rest in counts)
    table("Each site, with parameters that were fitted without it", header, rows)
    plot(*np.hstack(list(outcomes.values())))


def plot(chances: np.ndarray, right: np.ndarray) -> None:
    bins = np.digitize(chances, [0.01, 0.1, 0.3, 0.6, 0.9, 0.99])
    counts = np.bincount(bins)
    stated, found = (np.bincount(bins, x) / np.maximum(counts, 1) for x in (chances, right))
    axes = (figure := Figure(figsize=(5.4, 4.4), layout="constrained")).subplots()
    axes.plot([0, 1], [0, 1], color="0.7")
    axes.errorbar(stated, found, np.sqrt(stated * (1 - stated) / counts), fmt="o", capsize=3)
    for row, (x, y, count) in enumerate(zip(stated, found, counts)):
        axes.annotate(
            count, (x, y), (8, -10) if row % 2 == 0 else (-20, 6), textcoords="offset points"
        )
    axes.set(xlabel="Stated probability of the best pose", ylabel="Share that is right")
    axes.set(title=f"{len(right)} real pairs, and how many fall in each bin", xlim=(-0.1, 1.12))
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)


def gathered(options: Namespace, cases: ModuleType, sites: Sequence[Path]) -> list[Trial]:
    fragments = of_fragments(cases, Path(options.reference) / "data" / "fragments", options.seed)
    jobs = [*fragments, *of_scans(cases, sites, options.seed)]
    trials = Work().each("", lambda job: job(), jobs)
    return trials + [
        x
        for some in Work().each("", lambda name: of_job(cases, name, options.seed), JOBS)
        for x in some
    ]


def run(options: Namespace) -> None:
    if found := reference.load(options, "calibration"):
        report(gathered(options, *found))
