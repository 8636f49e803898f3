"""Whether the stated precision holds on real scans: two halves of each, registered apart."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.spatial.transform import Rotation

import cloudreg
from benchmarks import reference
from benchmarks.tables import table

SITES, WIDTHS = ("facade", "office"), (10, 20, 30, 45)  # degrees of azimuth
SEEDS = 3  # each turns the scans, and so moves the sectors


def differences(clouds: list[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """For each station but the reference: in position and in rotation, and what is stated."""
    sectors = [np.degrees(np.arctan2(x[:, 1], x[:, 0])) % 360 // width % 2 for x in clouds]
    halves = [[x[own == half] for x, own in zip(clouds, sectors)] for half in (0, 1)]
    surveys = [cloudreg.register(half, reference=0).stations for half in halves]
    for one, other, cloud in list(zip(*surveys, clouds))[1:]:
        if one.placed and other.placed:
            centroid = cloud.mean(0)
            shift = one.transform.apply(centroid) - other.transform.apply(centroid)
            turn = Rotation.from_matrix(one.transform.rotation @ other.transform.rotation.T)
            stated = (
                np.hypot(one.position_sigma, other.position_sigma),
                np.hypot(one.rotation_sigma, other.rotation_sigma),
            )
            yield np.r_[np.linalg.norm(shift), np.degrees(turn.magnitude()), stated]


def row(cases: ModuleType, site: Path, width: int, seed: int) -> list[str]:
    turned = [[scan.points for scan in cases.load(site, seed + k)] for k in range(SEEDS)]
    found = np.array([own for clouds in turned for own in differences(clouds, width)])
    shift, angle, stated_shift, stated_angle = np.sqrt(np.mean(found**2, axis=0))
    placed = f"{len(found) + SEEDS} of {SEEDS * len(turned[0])}"
    ratios = f"{shift / stated_shift:.2f}", f"{angle / stated_angle:.2f}"
    return [site.name, f"{width}°", placed, f"{shift * 1e3:.1f} mm, {angle:.3f}°", *ratios]


def run(options: Namespace) -> None:
    if found := reference.load(options, "sectors"):
        cases, sites = found
        header = ["Site", "Sectors", "Placed in both", "RMS difference"]
        rows = (row(cases, s, w, options.seed) for s in sites if s.name in SITES for w in WIDTHS)
        table("sectors", [*header, "Over stated, position", "Over stated, rotation"], rows)
