"""`icp` against planted poses and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg import Similarity, Status
from cloudreg.timing.clouds import ground
from cloudreg_kernels.core.models import SOLVED_MODELS
from tests.support import central_differences

B, N, M = 8, 250, 2000  # one shape for most tests, so that it compiles once


def nudges(rng, model="rigid", size=0.04, count=B):
    vectors = rng.normal(0, size, (count, 7)) * [4, 4, 4, 1, 1, 1, 0.5]
    return Similarity.exp(vectors * np.isin(range(7), SOLVED_MODELS[model].free))


def misses(found, truth, source):
    return np.linalg.norm(found.transform.apply(source) - truth.apply(source), axis=-1).max(-1)


@pytest.mark.parametrize(
    ("model", "metric", "loss"),
    [
        ("rigid", "plane", "cauchy"),
        ("similarity", "gicp", "huber"),
        ("levelled", "point", "squared"),
        ("rotation", "plane", "tukey"),
    ],
)
def test_a_copy_of_some_points_comes_back_exactly(model, metric, loss, rng):
    target, truth = ground(rng, M)[0], nudges(rng, model, 0.01 if metric == "point" else 0.04)
    source = truth.inverse().apply(target[:N])
    found = cloudreg.icp(source, target, model=model, metric=metric, loss=loss)
    assert_array_equal(found.status, Status.OK)
    assert misses(found, truth, source).max() < 1e-7 and found.rmse.max() < 1e-7
    assert_allclose(found.fitness, 1)
    fixed = np.setdiff1d(range(7), SOLVED_MODELS[model].free)
    assert not found.covariance[:, fixed].any()


def test_bad_clouds_get_their_status_and_leave_the_others_alone(rng):
    targets, source = ground(rng, B, M)[0], nudges(rng).apply(ground(rng, B, N)[0])
    masks = {"weights": np.ones((B, N)), "target_weights": np.ones((B, M))}
    options = masks | {"max_distance": np.full(B, 1.0), "initial": np.tile(np.eye(4), (B, 1, 1))}
    before = cloudreg.icp(source, targets, **options)
    masks["weights"][0], masks["weights"][1, 2:], masks["target_weights"][2] = 0, 0, 0
    source[3, 5], targets[4], source[5], options["initial"][6] = np.nan, 1, source[5] + 99, np.nan
    found = cloudreg.icp(source, targets, **options)
    expected = ["TOO_FEW_POINTS"] * 3 + ["NOT_FINITE", "COINCIDENT", "NO_CONSENSUS", "NOT_FINITE"]
    assert [Status(x).name for x in found.status] == [*expected, "OK"]
    assert np.isnan(found[:7].transform.translation).all() and not found.fitness[:7].any()
    jax.tree.map(assert_array_equal, found[7], before[7])


@pytest.mark.parametrize("metric", ["plane", "gicp"])
def test_gradients_match_finite_differences_and_a_failure_adds_nothing(metric, rng, x64):
    target, source = ground(rng, 150)[0], ground(rng, 2, 40)[0] + 0.03
    source[1, 0], weights = np.nan, rng.uniform(0.5, 2, 40)

    def figures(source, target, weights):
        found = cloudreg.icp(source, target, weights, metric=metric)
        own = jnp.c_[found.transform.log(), found.rmse]
        return jnp.where(found.status[:, None] == 0, own, 0).sum(0) @ jnp.arange(1.0, 9)

    both, arrays = jax.jit(jax.value_and_grad(figures, (0, 1, 2))), [source, target, weights]
    value, gradients = both(*arrays)
    assert value != 0 and not gradients[0][1].any()
    for ours, plain in zip(gradients, central_differences(lambda *x: both(*x)[0], arrays, 1e-5)):
        assert_allclose(ours, plain, atol=1e-4 * abs(plain).max())


def test_float32_under_vmap_with_given_normals(rng):
    (target, across), truth = ground(rng, M), nudges(rng)
    source = jnp.asarray(truth.inverse().apply(target[:N]), "f4")
    found = jax.vmap(lambda own: cloudreg.icp(own, target, target_normals=-3 * across))(source)
    assert found.rmse.dtype == "f4" and not found.status.any()
    assert misses(found, truth, source).max() < 1e-4


def test_clouds_may_be_constants_of_the_callers_program(rng):
    """XLA would fold them into its routines, and then abort."""
    cloud = jnp.asarray(ground(rng, 64)[0], "f4")

    def shifts():
        near = cloudreg.nearest(cloud + 0.001, cloud).distances.max() / 3**0.5
        return cloudreg.icp(cloud, cloud + 0.001).transform.translation[0], near

    assert_allclose(jax.jit(shifts)(), 0.001, atol=1e-5)
