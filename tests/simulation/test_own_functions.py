"""Studies with the user's own estimator and noise."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg import CloudregError, Similarity, Status
from tests.support import CUBE, ROOT, UTM, cluster, python

POINTS, TRIALS = 5 * CUBE + UTM, 100_000


def shared_error(size):
    return lambda key, points: points + size * jax.random.normal(key, (3,))


def study_of_a_shared_error(**options):
    options = {"trials": TRIALS, "keep": 5000, "target_noise": shared_error(0.003)} | options
    return cloudreg.simulate(POINTS, 0.002, at=[UTM], **options)


@pytest.fixture(scope="module")
def study():
    return study_of_a_shared_error()


def test_an_error_that_all_points_share_gives_its_known_covariance(study):
    own = 0.002**2 / np.array([8] * 3 + [8 * 50] * 3 + [8 * 75])
    expected = np.diag(own + np.repeat([0.003**2, 0], [3, 4]))
    assert np.all(abs(study.covariance - expected) < 4 * study.covariance_error)
    assert_allclose(study.quantiles(0.975), 1.96 * np.diag(expected) ** 0.5, rtol=0.02)
    assert_allclose(study.at.distance(0.95), 2.795 * expected[0, 0] ** 0.5, rtol=0.02)
    assert np.isnan(study.predicted_covariance).all() and np.isnan(study.coverage)
    assert "target_noise" in study.unpredicted and study.unpredicted in repr(study)


def test_the_samples_are_the_first_trials(study):
    first = study_of_a_shared_error(trials=5000, keep=9000)
    assert_array_equal(first.samples, study.samples)
    assert_allclose(np.cov(first.samples.T), first.covariance, rtol=1e-6, atol=1e-18)


def test_four_devices_and_a_cluster_give_the_same(study):
    code = """if True:
        import jax; jax.config.update("jax_num_cpu_devices", 4)
        from tests.simulation.test_own_functions import study_of_a_shared_error
        print(study_of_a_shared_error(device="cpu").covariance.tolist())"""
    run = python(code, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    assert_allclose(json.loads(run.stdout), study.covariance, rtol=1e-8, atol=1e-20)
    with cluster() as client:
        remote = study_of_a_shared_error(client=client)
    assert_allclose(remote.covariance, study.covariance, rtol=1e-8, atol=1e-20)
    assert_array_equal(remote.histogram()[0], study.histogram()[0])
    assert_allclose(remote.samples, study.samples, atol=1e-15)


def test_a_checkpoint_goes_on_with_the_same_functions_only(study, tmp_path):
    path = tmp_path / "study.json"
    study_of_a_shared_error(trials=6000, checkpoint=path)
    assert_array_equal(cloudreg.read_study(path).samples, study.samples)
    assert_allclose(study_of_a_shared_error(checkpoint=path).bias, study.bias, rtol=1e-8)
    assert cloudreg.read_study(path).unpredicted == study.unpredicted
    with pytest.raises(CloudregError, match="another study"):
        study_of_a_shared_error(checkpoint=path, target_noise=shared_error(0.004))


def test_an_estimator_of_ones_own_sees_the_true_coordinates_and_may_fail():
    def by_the_first_point(source, target):
        shift = jnp.where(target[1, 0] > POINTS[1, 0] + 9, target[0] - source[0], jnp.nan)
        return Similarity(jnp.ones(()), jnp.eye(3), shift)

    truth = Similarity(1.0, np.eye(3), np.array([9.0, 0, 0]))
    options = {"transform": truth, "trials": 20_000, "keep": 100}
    study = cloudreg.simulate(POINTS, 0.01, estimator=by_the_first_point, **options)
    assert_allclose(np.diag(study.covariance), [1e-4] * 3 + [0] * 4, rtol=0.05)
    assert abs(study.failures[Status.NOT_FINITE] - 10_000) < 300
    assert abs(study.bias).max() < 4e-4 and 30 < np.isnan(study.samples[:, 0]).sum() < 70


def test_our_own_estimator_as_a_function_gives_the_same_trials():
    plain, own = (
        cloudreg.simulate(POINTS, 0.01, trials=500, keep=500, estimator=estimator)
        for estimator in ("fit", cloudreg.fit)
    )
    assert_allclose(own.samples, plain.samples, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": lambda x, y: x}, "must return one Similarity"),
        ({"estimator": lambda x, y: np.linalg.svd(x)}, "JAX can compile"),
        ({"source_noise": lambda key, x: x[0]}, "source_noise must return the disturbed points"),
        ({"target_noise": lambda x: x}, "target_noise must be a function"),
        ({"estimator": cloudreg.fit, "loss": "huber"}, "does not go with"),
        ({"keep": 10**7}, "keep must be a whole number"),
    ],
)
def test_a_function_of_the_wrong_kind_is_named(options, words):
    with pytest.raises(CloudregError, match=words):
        cloudreg.simulate(POINTS, 0.01, **options)
