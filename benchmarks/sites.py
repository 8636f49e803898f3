"""Whole real surveys against their reference poses, and an unknown scale between two stations."""

from argparse import Namespace
from pathlib import Path
from types import ModuleType

import numpy as np

import cloudreg
from benchmarks import reference
from benchmarks.tables import table

ENLARGED = 2


def row(cases: ModuleType, site: Path, seed: int) -> list[str]:
    scans = cases.load(site, seed)
    small, large = scans[0].points, ENLARGED * scans[1].points
    pair = cloudreg.register_pair(large, small, model="similarity")
    scale = f"{abs(pair.transform.scale * ENLARGED - 1):.3%}" if pair.accepted else "refused"

    scans = [scans[index] for index in np.random.default_rng(seed).permutation(len(scans))]
    stations = cloudreg.register([scan.points for scan in scans], reference=0).stations
    errors = [
        cases.error(station.transform.matrix, np.linalg.solve(scans[0].pose, s.pose), s.points)
        for station, s in zip(stations, scans)
        if station.placed
    ]
    degrees, shift = np.max(errors, axis=0)
    largest = f"{degrees:.3f}°, {shift * 1e3:.1f} mm"
    return [site.name, f"{len(errors)} of {len(scans)}", largest, scale]


def run(options: Namespace) -> None:
    if found := reference.load(options, "sites"):
        cases, sites = found
        header = ["Site", "Placed", "Largest error", "Error of an unknown scale"]
        table("register, with no options", header, (row(cases, s, options.seed) for s in sites))
