"""A scanner's own errors from lists of targets."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.io.scanner import NAMES
from tests.support import moved, reference, with_errors, yaw_matrix

ERRORS = (0.003, -60, 45, 30)
POSES = [yaw_matrix(70 * k, place) for k, place in enumerate(np.eye(4, 3) * [3, 3, 1])]


def sightings(targets, rng, errors=(0, 0, 0, 0), faces=1, poses=POSES):
    seen = np.array([moved(np.linalg.inv(pose), targets) for pose in poses])
    noisy = rng.normal(with_errors(seen, errors, faces), 2e-4)
    return {f"s{k}": dict(enumerate(own)) for k, own in enumerate(noisy)}


def in_a_hall(rng, count=40):
    return rng.uniform([-8, -8, -1.5], [10, 10, 9], (count, 3))


def both(errors):
    return np.array([getattr(errors, name) for name in NAMES]).T


@pytest.mark.parametrize("faces", [1, 2])
def test_planted_errors_are_found_or_else_named_and_covered(faces, rng):
    targets = in_a_hall(rng)
    seen = sightings(targets, rng, ERRORS, faces)
    done, plain = (cloudreg.adjust(seen, reference="s3", calibrate=x) for x in (True, False))
    values, sigmas = both(done.scanner)
    assert done.scanner.faces == faces and (np.abs(values - ERRORS) < 3.5 * sigmas).all()
    assert (sigmas < [2e-4, 12, 12, 12]).all() and not done.doubts
    assert plain.scanner is None and "out of calibration: range offset" in plain.notes[0]
    truth = moved(np.linalg.inv(POSES[3]), targets)
    for network, most in ((done, 0.001), (plain, 0.01)):
        misses = network.points - truth[[*map(int, network.ids)]]
        assert (
            np.abs(misses).max() < most and np.sqrt(np.mean((misses / network.sigmas) ** 2)) < 1.4
        )


def test_a_sound_scanner_is_not_accused_and_its_estimates_scatter_as_stated(rng):
    networks = [sightings(in_a_hall(rng, 15), rng) for _ in range(12)]
    assert not any(cloudreg.adjust(seen).notes for seen in networks)
    ratios = [np.divide(*both(cloudreg.adjust(x, calibrate=True).scanner)) for x in networks[:8]]
    assert 0.6 < np.sqrt(np.nanmean(np.square(ratios))) < 1.6


def test_what_level_targets_do_not_determine_is_named_and_held(rng):
    targets, poses = in_a_hall(rng) * [1, 1, 0], [POSES[k] for k in (0, 1, 3)]
    network = cloudreg.adjust(sightings(targets, rng, ERRORS, 1, poses), calibrate=True)
    values, sigmas = both(network.scanner)
    assert values[2] == 0 and np.isnan(sigmas[2]) and abs(values[0] - 0.003) < 3e-4
    assert "trunnion axis, so zero is assumed" in network.notes[-1]
    with pytest.raises(CloudregError, match="no scale"):
        cloudreg.adjust(sightings(targets, rng), model="similarity", calibrate=True)


@pytest.mark.parametrize("sigma", [None, 0.002])
def test_the_calibration_field_of_eth_zurich_gives_the_published_errors(sigma, tmp_path):
    folder = reference("data/control/eth_calibration")
    options = {"control": folder / "control.csv", "sigma": sigma, "calibrate": True}
    workflows.adjust(folder / "observations.csv", output=tmp_path, **options)
    saved = json.loads((tmp_path / "poses.json").read_text())
    published = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    values, sigmas = np.array([x for x in published.values() if isinstance(x, list)]).T
    found = np.array([saved["scanner"][name] for name in NAMES]).T * [1000, 1, 1, 1]
    assert saved["scanner_faces"] == 1 and (np.abs(found[0] - values) < 2 * sigmas).all()
    assert_allclose(found[1], sigmas, rtol=0.5)
