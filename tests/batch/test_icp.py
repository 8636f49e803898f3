"""`icp` from NumPy: its figures, the layouts of a batch, and real scans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import Similarity, Status
from cloudreg.timing.clouds import ground
from tests.kernels.test_icp import B, M, N, nudges
from tests.support import UTM, pair_cases, reference


def test_map_coordinates_lose_nothing(rng):
    target, source = ground(rng, M)[0], nudges(rng).apply(ground(rng, B, N)[0])
    near, far = cloudreg.icp(source, target), cloudreg.icp(source + UTM, target + UTM)
    assert_allclose(
        far.transform.apply(source + UTM) - UTM, near.transform.apply(source), atol=1e-7
    )


def test_the_covariance_is_that_of_the_errors(rng):
    targets, truth = ground(rng, 256, M)[0], nudges(rng, count=256)
    source = truth.inverse().apply(ground(rng, 256, N)[0])
    found = cloudreg.icp(source, targets)
    centre = source.mean(1, keepdims=True)
    shifts = (found.transform.apply(centre) - truth.apply(centre))[:, 0]
    errors = np.c_[shifts, (found.transform @ truth.inverse()).rotation_vector]
    ratios = errors.std(0) / np.sqrt(np.diag(found.covariance.mean(0))[:6])
    assert ratios.min() > 0.8 and ratios.max() < 1.5


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("shape", ["plane", "tube"])
def test_the_covariance_shows_what_the_surface_leaves_free(shape, noise, rng):
    u, v = rng.uniform(-1, 1, (2, M + B * N))
    if shape == "plane":
        points, free = np.c_[3 * u, 3 * v, 0 * u], [0, 1, 5]
    else:
        points, free = np.c_[3 * u, np.cos(np.pi * v), np.sin(np.pi * v)], [0, 3]
    points += rng.normal(0, noise, points.shape)
    found = cloudreg.icp(points[M:].reshape(B, N, 3) + 0.01, points[:M])
    sigmas = np.sqrt(np.diagonal(found.covariance, 0, 1, 2))
    assert sigmas[:, free].min() > 0.5
    # A tube rolls about its axis, from which the centroid of its points is a little off.
    assert np.delete(sigmas, free, 1).max() < (0.01 if shape == "plane" else 0.15)
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-12


@pytest.mark.parametrize("shapes", [[(0, 3), (9, 3)], [(9, 3), (0, 3)], [(0, 9, 3), (9, 3)]])
def test_clouds_of_no_points(shapes, rng):
    found = cloudreg.icp(*(rng.normal(size=shape) for shape in shapes))
    assert found.shape == shapes[0][:-2] and np.all(found.status == Status.TOO_FEW_POINTS)


def test_padding_changes_nothing_and_a_search_cut_short_says_so(rng):
    target, source = ground(rng, M)[0], nudges(rng).apply(ground(rng, B, N)[0])
    padded = np.where(np.arange(N)[:, None] < 200, source, np.nan)
    found = cloudreg.icp(padded, target, np.arange(N) < 200)
    assert_allclose(found.transform.matrix, cloudreg.icp(source[:, :200], target).transform.matrix)
    short = cloudreg.icp(source, target, max_iterations=2)
    assert set(short.status) == {Status.NOT_CONVERGED} and set(short.iterations) == {2}


def test_fitness_is_the_share_within_the_distance_and_ranks_the_starts(rng):
    target, source = ground(rng, M)[0], ground(rng, N)[0]
    source[:50, 2] += 3
    starts = Similarity.exp(np.linspace(0, 3, B)[:, None] * np.eye(7)[5])
    found = cloudreg.icp(source, target, initial=starts, max_distance=0.5)
    distances = cloudreg.nearest(found.transform.apply(source), target).distances
    assert_allclose(found.fitness, np.mean(distances < 0.5, (1, 2)))
    assert found.fitness[0] == 0.8 and found.rmse[0] < 0.03 < found.rmse[3:6].min()


@pytest.mark.parametrize(("kind", "fewest"), [("full", 21), ("thin", 15)])
def test_real_scans_come_together_with_no_option(kind, fewest, rng):
    cases = pair_cases()
    pairs = list(cases.pairs(cases.load(reference("data/scans/facade")), kind))
    source = np.stack([cases.move(x.truth, rng.choice(x.source, 2048)) for x in pairs])
    target = np.stack([rng.choice(x.target, 8192) for x in pairs])
    centre = Similarity(1.0, np.eye(3), source.mean(1))
    away = centre @ nudges(rng, size=0.03, count=len(pairs)) @ centre.inverse()
    found = cloudreg.icp(source, target, initial=away)
    gaps = np.linalg.norm(found.transform.apply(source) - source, axis=-1).mean(1)
    assert np.sum(gaps < pairs[0].tolerance / 2) >= fewest
