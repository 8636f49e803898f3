"""Derivatives against central differences, above all where an SVD's own rule gives NaN."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from tests.support import CUBE, SQUARE, central_differences, planted

pytestmark = pytest.mark.usefixtures("x64")


def problem(shape, noise, rng):
    x = {"cube": CUBE, "square": np.tile(SQUARE, (2, 1)), "random": rng.normal(size=(8, 3))}[shape]
    weights = rng.uniform(0.5, 2, 8) if shape == "random" else np.ones(8)
    y = x if noise == "aligned" else planted(rng, 1).apply(x)[0] + rng.normal(size=x.shape) * noise
    return x, y, weights


@cache
def compiled(name, derivative, **options):
    def matrix(x, y, w):
        return getattr(cloudreg, name)(x, y, w, **options).transform.matrix

    return jax.jit(derivative(matrix, argnums=(0, 1, 2)) if derivative else matrix)


def check(name, derivative, arguments, **options):
    expected = central_differences(compiled(name, None, **options), arguments)
    for found, numeric in zip(compiled(name, derivative, **options)(*arguments), expected):
        assert_allclose(found, numeric, atol=1e-6, rtol=0)


@pytest.mark.parametrize("noise", ["aligned", 0, 0.1])
@pytest.mark.parametrize("shape", ["cube", "square", "random"])
@pytest.mark.parametrize(
    ("name", "derivative"), [("fit", jax.jacfwd), ("fit", jax.jacrev), ("refine", jax.jacrev)]
)
def test_first_derivatives(name, derivative, shape, noise, rng):
    check(name, derivative, problem(shape, noise, rng))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "umeyama", "scale": "symmetric"},
        {"model": "levelled-scale"},
        {"model": "translation"},
    ],
    ids=str,
)
def test_other_fits(options, rng):
    x, _, w = problem("cube", 0, rng)
    check("fit", jax.jacrev, (x, planted(rng, 1, "levelled").apply(x)[0], w), **options)


def test_a_robust_refinement_with_errors_in_both_systems_and_a_width_from_the_data(rng):
    x, y, _ = problem("random", 0.1, rng)
    y[0] += 1

    def outputs(x, y, sigma):
        r = cloudreg.refine(x, y, loss="cauchy", source_sigma=sigma, target_sigma=0.02)
        figures = r.transform.matrix, r.sigma0, r.covariance * 100, r.source_residuals
        return sum(jnp.sum(jnp.sin(1 + figure)) for figure in figures)

    arguments = x, y, np.array([0.02, 0.03, 0.05])
    found = jax.jit(jax.grad(outputs, (0, 1, 2)))(*arguments)
    for analytic, numeric in zip(found, central_differences(jax.jit(outputs), arguments, 1e-7)):
        assert_allclose(analytic, numeric, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["fit", "refine"])
def test_second_derivatives_on_aligned_data(name, rng):
    mix, direction = rng.normal(size=(4, 4)), rng.normal(size=(8, 3))

    def along(t):
        result = getattr(cloudreg, name)(CUBE, CUBE + t * direction, model="rigid")
        return jnp.sum(mix * result.transform.matrix)

    slope_and_curvature = jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))
    numeric = (slope_and_curvature(1e-6)[0] - slope_and_curvature(-1e-6)[0]) / 2e-6
    assert abs(numeric) > 1e-2
    assert_allclose(slope_and_curvature(0.0)[1], numeric, atol=1e-6)


@pytest.mark.parametrize("name", ["fit", "refine"])
def test_failures_and_padding_add_nothing_to_a_gradient(name, rng):
    x, y, w = problem("random", 0.1, rng)
    w[7] = 0
    expected = compiled(name, jax.jacrev)(x, y, w)
    x[7] = y[7] = np.nan
    targets = np.stack([y, y * np.nan, y * 0])

    def total(x, y, w):
        return jnp.nansum(getattr(cloudreg, name)(x, y, w).transform.translation)

    by_x, by_y, by_w = jax.jit(jax.grad(total, (0, 1, 2)))(x, targets, w)
    assert_allclose(by_x, expected[0][:3, 3].sum(0), atol=1e-9)
    assert_allclose(by_w[:7], expected[2][:3, 3].sum(0)[:7], atol=1e-9)
    assert_array_equal(by_y[1:], 0)


@pytest.mark.parametrize("name", ["fit", "refine"])
def test_a_line_has_a_modest_gradient(name, rng):
    x = np.linspace(-1, 1, 8)[:, None] * [0.3, 0.5, 0.7]
    for jacobian in compiled(name, jax.jacrev)(x, planted(rng, 1).apply(x)[0], np.ones(8)):
        assert abs(jacobian).max() < 10


def test_an_exact_fit_has_a_finite_rmse_gradient():
    gradient = jax.jit(jax.grad(lambda y: cloudreg.fit(CUBE, y).rmse))(CUBE)
    assert abs(gradient).max() < 1


def test_ransac_has_the_gradient_of_its_inliers_fit(rng):
    x, y, w = problem("random", 0.001, rng)
    y[5:7] += 5
    mix = rng.normal(size=(4, 4))

    def total(x, y, w):
        return jnp.sum(mix * cloudreg.ransac(x, y, w, threshold=0.05).transform.matrix)

    kept = np.array([1, 1, 1, 1, 1, 0, 0, 1])
    expected = central_differences(lambda x, y, w: compiled("fit", None)(x, y, w * kept), (x, y, w))
    for found, numeric in zip(jax.jit(jax.grad(total, (0, 1, 2)))(x, y, w), expected):
        assert_allclose(found, np.tensordot(mix, numeric), atol=1e-6)


@pytest.mark.parametrize("use", ["apply", "compose", "conformal"])
def test_a_failed_problem_adds_nothing_to_the_gradient_of_what_it_moves(use, rng):
    x, weights = jnp.asarray(rng.normal(size=(4, 8, 3))), jnp.ones((4, 8)).at[0].set(0)

    def loss(a, rows):
        own, y, w = a * x[rows], x[rows], weights[rows]
        found = (
            cloudreg.fit_conformal(own, y, w)
            if use == "conformal"
            else cloudreg.fit(own, y, w, model="rigid")
        )
        scaled = cloudreg.Similarity(a, jnp.eye(3), jnp.ones(3))
        points = (
            (found.transform @ scaled).apply(y) if use == "compose" else found.transform.apply(own)
        )
        return jnp.where(found.status == 0, ((points - 1) ** 2).sum((1, 2)), 0).sum()

    slope = jax.jit(jax.grad(loss))
    assert_allclose(
        slope(1.1, jnp.arange(4)),
        slope(1.1, jnp.array([1, 2, 3, 3])) - slope(1.1, jnp.full(4, 3)) / 4,
        atol=1e-9,
    )
