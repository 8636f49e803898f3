"""The papers' experiments, each beside the figures that were printed."""

from collections.abc import Callable
from functools import partial

from cloudreg.simulation.papers import hashemi, polyhedra, strips
from cloudreg.simulation.papers.findings import Findings

EXPERIMENTS: dict[str, Callable[[int], Findings]] = {
    "schut-tetrahedron": partial(polyhedra.run, "tetrahedron"),
    "schut-cube": partial(polyhedra.run, "cube"),
    "schut-strips": strips.run,
    "hashemi": hashemi.run,
}
