"""Rotations alone, residuals along normals, and the group's logarithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import Similarity, Status
from tests.support import central_differences, planted

ANGLES = [0, 1e-12, 1e-5, 0.099, 0.101, 0.21, 0.999, 1.001, 3, np.pi - 1e-9, np.pi]


def directions(rng, count=6, n=30):
    x, truth = rng.normal(1, 1, (count, n, 3)), Rotation.random(count, rng).as_matrix()
    return x, x @ truth.mT + rng.normal(0, 0.01, x.shape), truth


def vectors(rng):
    v = rng.normal(size=(len(ANGLES), 7))
    v[:, 3:6] *= (ANGLES / np.linalg.norm(v[:, 3:6], axis=1))[:, None]
    v[::2, 6] = 0
    return v


@pytest.mark.parametrize("n", [2, 30])
def test_a_rotation_alone_is_scipys(n, rng):
    (x, y, _), weights = directions(rng, n=n), rng.uniform(0.5, 2, (6, n))
    expected = [Rotation.align_vectors(*own) for own in zip(y, x, weights)]
    alone = cloudreg.fit(x[0], y[0], weights[0], model="rotation")
    for solver in (cloudreg.fit, cloudreg.refine)[: 1 + (n > 2)]:
        found = solver(x, y, weights, model="rotation")
        assert_allclose(found.transform.rotation, [r.as_matrix() for r, _ in expected], atol=1e-10)
        assert_allclose(found.rmse * weights.sum(1) ** 0.5, [x for _, x in expected], rtol=1e-6)
        assert not found.transform.translation.any() and not found.status.any()
        assert_allclose(alone.transform.matrix, found[0].transform.matrix, atol=1e-10)


def test_parallel_directions_leave_the_rotation_free():
    x = np.outer([1.0, 2, -1], [1, 2, 3])
    assert cloudreg.fit(x, x, model="rotation").status == Status.COLLINEAR


def test_ransac_and_a_study_take_directions(rng):
    x, y, truth = directions(rng, n=100)
    y[:, :85] = rng.normal(1, 1, (6, 85, 3))
    found = cloudreg.ransac(x, y, threshold=0.05, model="rotation")
    assert_allclose(found.transform.rotation, truth, atol=0.01)
    study = cloudreg.simulate(x[0, :3], 0.001, trials=40_000, model="rotation")
    _, _, sensitivity = Rotation.align_vectors(x[0, :3], x[0, :3], return_sensitivity=True)
    assert_allclose(study.predicted_covariance[3:6, 3:6], 1e-6 * sensitivity, rtol=1e-8)
    assert abs(study.coverage - 0.95) < 0.005 and not study.covariance[:3].any()


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_residuals_along_normals_are_scipys_least_squares(sigma, rng):
    x, normals = rng.uniform(-5, 5, (2, 40, 3))
    unit, truth = normals / np.linalg.norm(normals, axis=1)[:, None], planted(rng, 1, "rigid")[0]
    y = truth.apply(x) + np.cross(unit, rng.normal(0, 0.5, x.shape)) + rng.normal(0, 0.01, x.shape)

    def heights(v):
        moved = Rotation.from_rotvec(v[3:]).apply(truth.apply(x) - centre) + centre + v[:3]
        return np.sum((y - moved) * unit, 1)

    centre = truth.apply(x).mean(0)
    best = least_squares(heights, np.zeros(6), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    found = cloudreg.refine(x, y, target_normals=normals, model="rigid", target_sigma=sigma)
    assert_allclose(found.target_residuals, best.fun[:, None] * unit, atol=1e-8)
    assert_allclose(found.rmse, np.sqrt(np.mean(best.fun**2)))
    variance = best.fun @ best.fun / (40 - 6)
    assert_allclose(found.sigma0, variance**0.5 / (sigma or 1))
    expected = np.linalg.inv(best.jac.T @ best.jac) * (sigma**2 if sigma else variance)
    assert_allclose(np.diag(found.covariance)[:6], np.diag(expected), rtol=0.01)


def test_normals_with_a_robust_loss_and_normals_that_hold_too_little(rng):
    x, normals = rng.uniform(-5, 5, (2, 3, 60, 3))
    y = x + np.cross(normals, rng.normal(0, 0.05, x.shape)) + rng.normal(0, 0.002, x.shape)
    y[0, :8] += normals[0, :8]
    normals[1], normals[2, 0] = [0, 0, 1], np.nan
    found = cloudreg.refine(x, y, target_normals=normals, loss="tukey")
    assert_array_equal(found.status, [Status.OK, Status.COLLINEAR, Status.NOT_FINITE])
    assert_allclose(found[0].transform.apply(x[0]), x[0], atol=0.005)


def test_exp_is_the_exponential_of_the_matrix_and_log_undoes_it(rng):
    v = np.r_[vectors(rng), 7 * vectors(rng)[5:] * [1, 1, 1, 1, 1, 1, 0.3]]
    generators = np.zeros((len(v), 4, 4))
    generators[:, :3, :3] = np.cross(np.eye(3), v[:, None, 3:6]) + v[:, 6, None, None] * np.eye(3)
    generators[:, :3, 3] = v[:, :3]
    found = Similarity.exp(v)
    assert_allclose(found.matrix, expm(generators), atol=1e-11)
    assert_allclose(Similarity.exp(found.log()).matrix, found.matrix, atol=1e-12)
    assert_allclose(found[:10].log(), v[:10], atol=1e-12)
    assert_allclose(Similarity.exp(-v).matrix, found.inverse().matrix, atol=1e-12)
    assert_allclose(Similarity.exp(2 * v).matrix, (found @ found).matrix, atol=1e-9)


def test_quaternions_and_rotation_vectors_are_scipys(rng):
    theirs = Rotation.from_rotvec(vectors(rng)[:-1, 3:6])
    ours = Similarity.from_quaternion(-3 * theirs.as_quat())
    assert_allclose(ours.rotation, theirs.as_matrix(), atol=1e-14)
    assert_allclose(ours.quaternion, theirs.as_quat(canonical=True), atol=1e-14)
    assert_allclose(ours.rotation_vector, theirs.as_rotvec(), atol=1e-14)


def test_exp_and_log_have_right_and_finite_derivatives(rng, x64):
    v = vectors(rng)
    matrices = jax.jit(lambda v: Similarity.exp(v).matrix)
    assert_allclose(
        jax.jit(jax.jacrev(matrices))(v), *central_differences(matrices, [v]), atol=1e-7
    )
    there_and_back = jax.jit(jax.vmap(jax.jacrev(lambda v: Similarity.exp(v).log())))(
        jnp.asarray(v)
    )
    assert np.isfinite(there_and_back).all()
    assert_allclose(there_and_back[:-1], np.broadcast_to(np.eye(7), (10, 7, 7)), atol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_results_have_a_shape_a_length_and_an_index(xp, rng):
    x = xp.asarray(rng.normal(size=(2, 3, 8, 3)))
    found = cloudreg.fit(x, x * xp.arange(1, 7).reshape(2, 3, 1, 1))
    assert (
        found.shape == found.transform.shape == (2, 3) and len(found) == len(found.transform) == 2
    )
    assert_allclose([own.transform.scale for own in found[..., 2]], [3, 6], rtol=1e-5)
    assert found[found.transform.scale > 4.5].shape == (2,) and found[0, 0]
    assert_allclose(Similarity.from_matrix(found.transform.matrix[..., :3, :]).scale[1, 0], 4, 1e-5)
    with pytest.raises(IndexError):
        found[2]
    with pytest.raises(TypeError, match="a single Fit has no length"):
        len(found[0, 0])
    with pytest.raises(cloudreg.CloudregError, match='"levelled" or "levelled-scale"'):
        cloudreg.fit(x[..., :2], x[..., :2])
