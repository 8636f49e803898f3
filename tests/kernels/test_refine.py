"""`refine` against SciPy's solver, Monte Carlo and the closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import Similarity, Status
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.transforms import stepped
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.losses import LOSSES, majority_bound
from tests.support import UTM, central_differences, lapack_fit, planted

B, N = 512, 10


def problems(rng, noise=0.002, model="similarity", n=N):
    x, truth = rng.uniform(-10, 10, (B, n, 3)), planted(rng, B, model)
    return x, truth.apply(x) + rng.normal(0, noise, x.shape), truth


def errors(found, truth, centroid):
    """In the covariance's seven parameters."""
    turn = Rotation.from_matrix(found.rotation @ truth.rotation.mT).as_rotvec()
    shift = found.apply(centroid) - truth.apply(centroid)
    return np.column_stack([shift, turn, found.scale / truth.scale - 1])


def test_squared_loss_is_the_closed_form_even_far_from_the_origin(rng):
    x, y, _ = problems(rng, 0.5)
    weights = rng.uniform(0.1, 2, (B, N))
    found, expected = cloudreg.refine(x + UTM, y + UTM, weights), lapack_fit(x, y, weights)
    assert_array_equal(found.status, Status.OK)
    assert_allclose(found.transform.apply(x + UTM) - UTM, expected.apply(x), atol=1e-7, rtol=0)
    assert_allclose(found.target_residuals, y - expected.apply(x), atol=1e-7)
    assert_array_equal(found.source_residuals, 0)
    squares = (weights[..., None] * (y - expected.apply(x)) ** 2).sum((1, 2))
    assert_allclose(found.sigma0, np.sqrt(squares / (3 * N - 7)), rtol=1e-7)
    assert_allclose(found.rmse, np.sqrt(squares / weights.sum(1)), rtol=1e-7)
    assert_allclose(found.covariance[:, 0, 0], found.sigma0**2 / weights.sum(1))


def test_errors_in_both_systems_match_an_adjustment_of_every_coordinate(rng):
    x, y, _ = problems(rng, 0.3)
    roots = rng.normal(0, 0.1, (2, N, 3, 3)) + 0.3 * np.eye(3)
    covariances = roots @ roots.mT
    found = cloudreg.refine(x, y, source_cov=covariances[0], target_cov=covariances[1])
    x, y, start = x[0], y[0], lapack_fit(x[0], y[0])

    def corrections(p):
        adjusted = x - p[7:].reshape(N, 3)
        turned = Rotation.from_rotvec(p[3:6]).apply(adjusted @ start.rotation.T)
        return np.stack(
            [x - adjusted, y - start.scale * np.exp(p[6]) * turned - start.translation - p[:3]]
        )

    def whitened(p):
        return np.linalg.solve(roots, corrections(p)[..., None]).ravel()

    best = least_squares(
        whitened, np.zeros(7 + 3 * N), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    assert_allclose(
        [found.source_residuals[0], found.target_residuals[0]], corrections(best.x), atol=1e-6
    )
    assert_allclose(found.sigma0[0], np.sqrt(2 * best.cost / (3 * N - 7)))
    assert_allclose(
        found.covariance[0, 6, 6], np.linalg.inv(best.jac.T @ best.jac)[6, 6], rtol=1e-6
    )


@pytest.mark.parametrize("model", ["similarity", "levelled"])
def test_the_95_per_cent_region_covers_95_per_cent(model, rng):
    points, truth = rng.uniform(-10, 10, (N, 3)) + 50, planted(rng, 10_000, model)
    sigmas = 0.002 * rng.uniform(0.5, 2, (2, N, 3))
    x, y = (
        rng.normal(exact, s, (10_000, N, 3))
        for exact, s in zip((points, truth.apply(points)), sigmas)
    )
    found = cloudreg.refine(x, y, model=model, source_sigma=sigmas[0], target_sigma=sigmas[1])
    free = np.arange(7) if model == "similarity" else np.array([0, 1, 2, 5])
    e = errors(found.transform, truth, points.mean(0))[:, free, None]
    distances = (e.mT @ np.linalg.solve(found.covariance[:, free][:, :, free], e)).ravel()
    assert 0.94 < np.mean(distances < stats.chi2.ppf(0.95, len(free))) < 0.96
    assert_allclose(np.mean(found.sigma0**2), 1, atol=0.02)
    assert_array_equal(np.delete(found.covariance, free, axis=1), 0)


@pytest.mark.parametrize("loss", ["huber", "tukey"])
def test_robust_losses_shrug_off_blunders_with_no_width_given(loss, rng):
    x, y, truth = problems(rng, n=30)
    y[:, :6] += rng.normal(0, 5, (B, 6, 3))
    found = cloudreg.refine(x, y, loss=loss)
    assert_array_equal(found.status, Status.OK)
    assert abs(found.transform.apply(x) - truth.apply(x)).max() < 0.01
    exact = cloudreg.refine(x, truth.apply(x), loss=loss)
    assert_array_equal(exact.status, Status.OK)
    assert exact.rmse.max() < 1e-12


def test_a_given_width_and_start_reach_scipys_minimum(rng):
    x, y, truth = problems(rng, 0.05)
    y[:, :2] += 0.4
    found = cloudreg.refine(x, y, loss="geman-mcclure", loss_scale=0.3, initial=truth)

    def points(p):
        turned = Rotation.from_rotvec(p[3:6]).apply(truth.apply(x)[0])
        return np.exp(p[6]) * turned + p[:3]

    def roots(p):
        r = points(p) - y[0]
        return (r / np.sqrt(0.3**2 + (r**2).sum(1, keepdims=True))).ravel()

    best = least_squares(roots, np.zeros(7), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert_allclose(found.transform.apply(x)[0], points(best.x), atol=1e-6)

    # With every point beyond the reach of the loss, the answer is right or is not called right.
    lost = cloudreg.refine(x, y, loss="geman-mcclure", loss_scale=0.3, initial=planted(rng, B))
    right = abs(lost.transform.apply(x) - truth.apply(x)).max((1, 2)) < 1
    assert right.mean() > 0.5 and not np.any((lost.status == Status.OK) & ~right)


@pytest.mark.parametrize("blunder", [0, 0.1, 1e4])
def test_hubers_minimum_is_that_of_reweighted_svds(blunder, rng):
    x, y, truth = problems(rng, 0.01, n=30)
    y[:, :4] += rng.normal(0, blunder, (B, 4, 3))
    found, expected = cloudreg.refine(x, y, loss="huber", loss_scale=0.02), truth
    for _ in range(80):
        lengths = np.linalg.norm(y - expected.apply(x), axis=2)
        expected = lapack_fit(x, y, 0.02 / np.maximum(lengths, 0.02))
    assert_array_equal(found.status, Status.OK)
    assert_allclose(found.transform.apply(x), expected.apply(x), atol=1e-9, rtol=0)


@pytest.mark.parametrize("n", [4, 32, 33, 200])
def test_the_majority_bound_is_that_of_a_sort(n, rng, x64):
    squares = np.round(rng.lognormal(0, 3, (200, n)), 1)  # with ties and zeros
    counted = rng.random(squares.shape) < 0.8
    counted[:, 0] = True
    rank = np.minimum((counted.sum(1) + 4) // 2, counted.sum(1))[:, None]
    expected = np.take_along_axis(np.sort(np.where(counted, squares, np.inf)), rank - 1, 1)
    assert_array_equal(majority_bound(squares, counted, 3)[0], expected)


def test_a_start_half_a_turn_away_and_outside_the_model_does_no_harm(rng):
    x, y, truth = problems(rng, model="levelled")
    wrong = Similarity(
        3.0, Rotation.from_euler("zx", [180, 5], degrees=True).as_matrix(), [1, 2, 3]
    )
    found = cloudreg.refine(x, y, model="levelled", initial=(truth @ wrong).matrix)
    assert_array_equal(found.status, Status.OK)
    assert abs(found.transform.apply(x) - truth.apply(x)).max() < 0.01
    assert_array_equal(found.transform.scale, 1)
    assert_array_equal(found.transform.rotation[:, 2], np.tile([0, 0, 1], (B, 1)))


def test_each_problem_has_its_own_status(rng):
    x, y, _ = problems(rng)
    weights, sigma = np.ones((B, N)), np.full((B, N, 3), 0.002)
    before = cloudreg.refine(x, y, weights, source_sigma=sigma, target_sigma=sigma)
    x[0, 3], weights[1, 2:], y[2], sigma[3, 1, 1], sigma[4] = np.nan, 0, 7, -1, 0
    x[5] = y[5] = np.arange(N)[:, None] * [1, 2, 3]
    x[6, 0], sigma[6, 0], weights[6, 0] = np.nan, np.nan, 0
    found = cloudreg.refine(x, y, weights, source_sigma=sigma, target_sigma=sigma)
    expected = [
        "NOT_FINITE",
        "TOO_FEW_POINTS",
        "COINCIDENT",
        "NOT_FINITE",
        "SINGULAR",
        "COLLINEAR",
        "OK",
    ]
    assert [Status(value).name for value in found.status[:7]] == expected
    assert np.isnan(found.transform.rotation[:5]).all() and np.isnan(found.covariance[:6]).all()
    assert_allclose(found.transform.apply(x)[5], y[5], atol=1e-9)
    assert_array_equal(found.transform.matrix[7:], before.transform.matrix[7:])


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "squared"])
def test_the_weight_is_its_derivative_and_95_per_cent_efficient(name, x64):
    loss, z = LOSSES[name], np.array([0.01, 0.5, 0.99, 1.5, 30])
    assert_allclose(np.diag(central_differences(loss.cost, [z])[0]), loss.weight(z), atol=1e-8)
    away = np.delete(z, 2)  # from Huber's kink
    slopes = np.diag(central_differences(loss.weight, [away])[0])
    assert_allclose(slopes, loss.slope(away, loss.weight(away)), atol=1e-8)
    u = np.linspace(0, 10, 20_001)
    w, density = np.asarray(loss.weight((u / loss.tuning) ** 2)), stats.chi.pdf(u, 3)
    slope, spread = (integrate.trapezoid(density * u**2 * w**k, u) / 3 for k in (1, 2))
    assert_allclose(slope**2 / spread, 0.95, atol=1e-3)


def test_a_step_of_the_solver_is_one_of_the_parameters_that_covariances_refer_to(x64, rng):
    start = cloudreg.Similarity(np.float64(1.5), Rotation.random(None, rng).as_matrix(), np.ones(3))
    step, radius = rng.normal(0, 0.2, 7), 4.0
    moved = Chart(MODELS["similarity"]).move(Pose.of(start, radius), list(step)).similarity
    expected = stepped(start, step * np.repeat([radius, 1], [3, 4]))
    assert_allclose(moved.matrix, expected.matrix, atol=1e-14)
