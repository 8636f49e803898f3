"""Registration of public scans, against their reference poses."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

import cloudreg
from tests.support import pair_cases, reference


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("apartment", "full", "right"),
        ("room", "full", "right"),
        ("facade", "thin", "right"),
        ("bunny", "thin", "right"),
        ("office", "apart", "refused"),
    ],
)
def test_a_pair(name, kind, expected):
    cases = pair_cases()
    case = next(cases.pairs(cases.load(reference(f"data/scans/{name}"), seed=7), kind))
    pair = cloudreg.register_pair(case.source, case.target)
    assert cases.judge(case, pair.transform.matrix if pair.accepted else None) == expected


@pytest.mark.parametrize(
    ("site", "seed", "name"),
    [("facade", 2, "s6-s3"), ("office", 13, "s2-s1"), ("office", 16, "s3-s1")],
)
def test_leaves_and_like_corners_that_agree_by_chance_are_refused(site, seed, name):
    cases = pair_cases()
    apart = cases.pairs(cases.load(reference(f"data/scans/{site}"), seed), "apart", seed)
    case = next(case for case in apart if case.name == name)
    assert not cloudreg.register_pair(case.source, case.target).accepted


def test_a_nearly_symmetric_office():
    cases = pair_cases()
    scans = cases.load(reference("data/scans/office"), seed=7)[::-1]
    for station, scan in zip(cloudreg.register([scan.points for scan in scans]).stations, scans):
        truth = np.linalg.solve(scans[0].pose, scan.pose)
        degrees, shift = cases.error(station.transform.matrix, truth, scan.points)
        assert station.checked_by_loop and degrees < 0.15 and shift < 0.03


def flat_gap(points, other):
    """The median distance of points from the other cloud's flat patches."""
    distances, index = cKDTree(other).query(points[::5], 10)
    middles = other[index].mean(1)
    _, sizes, axes = np.linalg.svd(other[index] - middles[:, None], full_matrices=False)
    flat = (sizes[:, 2] < 0.1) & (sizes[:, 1] > 0.2) & (distances[:, 0] < 1)
    return np.median(abs(((points[::5] - middles) * axes[:, 2]).sum(1))[flat])


def test_airborne_strips_stay_where_they_are_and_their_gaps_halve():
    before = [cloudreg.read(path).points for path in sorted(reference("data/strips").glob("*.laz"))]
    after = [s.transform.apply(p) for s, p in zip(cloudreg.register(before).stations, before)]
    assert max(abs(a - b).max() for a, b in zip(after, before)) < 0.5
    for a, b in ((1, 0), (2, 0), (2, 1)):
        assert flat_gap(after[a], after[b]) < flat_gap(before[a], before[b]) / 2
