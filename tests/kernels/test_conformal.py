"""The conformal model against planted maps, SciPy, finite differences and the F distribution."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import Conformal, Similarity, Status, classical
from tests.support import CUBE, UTM, central_differences, lapack_fit, planted

COUNT, N = 512, 16  # one shape, so that each kernel compiles once
ONES = np.ones((COUNT, N))


def bent(rng, bend=0.3, count=COUNT):
    source, straight = rng.uniform(-50, 50, (count, N, 3)), planted(rng, count)
    centre, c = source.mean(1), rng.normal(size=(count, 3))
    radius = np.linalg.norm(source - centre[:, None], axis=2).max(1)
    c *= (bend / radius / np.linalg.norm(c, axis=1))[:, None]
    return source, Conformal(centre, c, *vars(straight).values())


def by_inversions(t, i, points):
    """Equation 41 the long way round: invert, shift, invert."""
    m = points - t.centre[i]
    v = m / (m * m).sum(-1, keepdims=True) - t.c[i]
    return t.translation[i] + t.scale[i] * (v / (v * v).sum(-1, keepdims=True)) @ t.rotation[i].T


def test_the_map_keeps_angles_and_knows_its_local_similarity(rng):
    source, t = bent(rng, count=4)
    assert_allclose(t.apply(source)[2], by_inversions(t, 2, source[2]), atol=1e-11)
    steps = 1e-4 * np.eye(3)[:, None, None]
    jacobian = np.moveaxis(t.apply(source + steps) - t.apply(source - steps), 0, -1) / 2e-4
    scale, rotation = t.local_scale(source), t.local_rotation(source)
    assert_allclose(jacobian, scale[..., None, None] * rotation, atol=1e-8)
    assert_allclose(rotation @ rotation.mT, np.broadcast_to(np.eye(3), rotation.shape), atol=1e-14)
    assert np.abs(t.apply(t.pole[:, None] + 1e-3)).max(-1).min() > 1e5
    assert t.apply(source[0, 0]).shape == (4, 3)


@pytest.mark.parametrize("bend", [0, 0.01, 0.3])
def test_planted_maps_are_recovered(bend, rng):
    source, truth = bent(rng, bend)
    found = cloudreg.fit_conformal(source, truth.apply(source), ONES)
    assert (found.status == Status.OK).all()
    elsewhere = rng.uniform(-50, 50, source.shape)
    assert_allclose(found.transform.apply(elsewhere), truth.apply(elsewhere), atol=1e-10, rtol=0)
    assert ((found.p_value < 0.05) == (bend > 0)).all()


def test_projected_coordinates_go_there_and_back_within_a_micrometre(rng):
    source, truth = bent(rng)
    source, target = source + UTM, truth.apply(source) + UTM[[1, 0, 2]]
    t = cloudreg.fit_conformal(source, target, ONES).transform
    assert_allclose(t.apply(source), target, atol=1e-8, rtol=0)
    assert_allclose(t.inverse().apply(target), source, atol=1e-8, rtol=0)


def test_noisy_fits_are_scipys_and_scatter_as_their_covariance_says(rng):
    (source,), truth = bent(rng, count=1)
    weights = rng.uniform(0.3, 3, N)
    target = truth.apply(source) + rng.normal(0, 0.05, (COUNT, N, 3)) / np.sqrt(weights)[:, None]
    found = cloudreg.fit_conformal(source, target, weights * ONES)
    t = found.transform

    def misfit(p):
        rotation = Rotation.from_rotvec(p[3:6]).as_matrix() @ truth.rotation
        own = Conformal(truth.centre, p[None, 7:] / 100, p[6:7], rotation, p[None, :3])
        return ((by_inversions(own, 0, source) - target[0]) * np.sqrt(weights)[:, None]).ravel()

    start = np.r_[truth.translation[0], 0, 0, 0, truth.scale, 0, 0, 0]
    cost = least_squares(misfit, start, method="lm", xtol=1e-14, ftol=1e-14).cost
    assert found.rmse[0] == pytest.approx(np.sqrt(2 * cost / weights.sum()), rel=1e-10)
    turns = Rotation.from_matrix(t.rotation @ t.rotation[0].T).as_rotvec()
    seen, stated = (
        np.cov(np.c_[t.translation, turns, np.log(t.scale), t.c].T),
        found.covariance.mean(0),
    )
    assert np.abs((seen - stated) / np.sqrt(np.outer(*[np.diag(stated)] * 2))).max() < 0.2


def test_the_f_test_fires_at_its_level_on_unbent_data(rng):
    source = rng.uniform(-50, 50, (10_000, N, 3))
    target = rng.normal(planted(rng, 10_000).apply(source), 0.05)
    found = cloudreg.fit_conformal(source, target, ONES[0])
    assert 0.04 < np.mean(found.p_value < 0.05) < 0.06
    seven = ((lapack_fit(source, target).apply(source) - target) ** 2).sum((1, 2))
    ten = N * found.rmse**2
    assert_allclose(found.p_value, stats.f.sf((seven - ten) / 3 / (ten / 38), 3, 38), atol=1e-7)


def test_a_pole_and_each_degenerate_layout_has_its_status(rng):
    source, truth = bent(rng, 1.5)
    target, weights, angles = truth.apply(source), ONES.copy(), np.arange(N)
    source[0] = target[0] = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    source[1] = target[1] = angles[:, None]
    weights[2, 3:], source[3, 0], source[4] = 0, np.nan, 7
    weights[5, 0], source[5, 0] = 0, np.nan
    found = cloudreg.fit_conformal(source, target, weights)
    names = ["SINGULAR", "COLLINEAR", "TOO_FEW_POINTS", "NOT_FINITE", "COINCIDENT"]
    assert [Status(s).name for s in found.status[:5]] == names
    assert (found.status[5:] == Status.NEAR_POLE).all()
    assert_allclose(found.transform.pole[5:], truth.pole[5:], atol=1e-7)
    assert np.isnan(found.transform.c[[0, 2, 3, 4]]).all() and found.rmse[1] < 1e-9


def test_a_robust_loss_with_errors_in_both_systems_ignores_blunders(rng):
    exact, truth = bent(rng, count=64)
    sigma = np.array([0.01, 0.01, 0.03])
    source, target = rng.normal(exact, 0.01), rng.normal(truth.apply(exact), sigma)
    target[:, :3] += rng.normal(0, 20, (64, 3, 3))
    found = cloudreg.fit_conformal(
        source, target, loss="tukey", source_sigma=0.01, target_sigma=sigma
    )
    assert (found.status == Status.OK).all() and 0.8 < found.sigma0.mean() < 1.1
    assert np.abs(found.transform.apply(exact) - truth.apply(exact)).max() < 0.3


def test_gradients_match_central_differences(rng, x64, monkeypatch):
    monkeypatch.undo()
    truth = Conformal(np.zeros(3), np.array([0.1, -0.05, 0.02]), 2.0, np.eye(3), np.ones(3))
    arguments = [CUBE, rng.normal(truth.apply(CUBE), 0.02), rng.uniform(0.5, 2, 8)]

    def figure(*arguments):
        found = cloudreg.fit_conformal(*arguments)
        return found.transform.apply(np.array([0.3, 2, -1])).sum() + found.rmse

    both = jax.jit(jax.value_and_grad(figure, (0, 1, 2)))
    expected = central_differences(lambda *a: both(*a)[0], arguments)
    for found, wanted in zip(both(*arguments)[1], expected):
        assert_allclose(found, wanted, atol=1e-6)


def test_shears_and_twists_are_not_conformal(rng):
    source, truth = bent(rng)
    x, y, z = np.moveaxis(source, -1, 0)
    noise = rng.normal(0, 0.01, source.shape)
    extras = 0, 0.005 * np.dstack([y, 0 * y, 0 * y]), 2e-4 * np.dstack([0 * x, -x * z, x * y])
    clean, sheared, twisted = (
        classical.conformality(source, truth.apply(source + extra) + noise, ONES)
        for extra in extras
    )
    for p in (clean.shear_p_value, clean.twist_p_value):
        assert stats.kstest(p, "uniform").pvalue > 0.001
    assert clean.refuted.mean() < 0.01 and sheared.refuted.all() and twisted.refuted.all()


def test_mikhails_polynomials_are_those_printed_and_corrected(rng):
    source = rng.normal(size=(N, 3))
    x, y, z = (source - source.mean(0)).T
    d1, d2, d3, s1, s2, s3, n, c1, c2, c3 = p = rng.normal(0, 0.05, 10)
    target = np.c_[
        d1
        + (1 + n) * x
        - s3 * y
        + s2 * z
        + c1 * (x * x - y * y - z * z)
        + 2 * x * (c3 * z + c2 * y),
        d2
        + s3 * x
        + (1 + n) * y
        - s1 * z
        + c2 * (y * y - x * x - z * z)
        + 2 * y * (c3 * z + c1 * x),
        d3
        - s2 * x
        + s1 * y
        + (1 + n) * z
        + c3 * (z * z - x * x - y * y)
        + 2 * z * (c2 * y + c1 * x),
    ]
    found = classical.fit_mikhail(source, target).transform
    assert_allclose(np.r_[found.d, found.s, found.n, found.c], p, atol=1e-12)
    assert_allclose(found.apply(source), target, atol=1e-12)


def test_the_plane_polynomial_is_numpys(rng):
    source, target = rng.normal(size=(2, 2, N, 2))
    weights = np.arange(N) < np.array([[N], [4]])
    found = classical.fit_plane_polynomial(source + UTM[:2], target, weights, degree=4)
    z, image = source[0] @ [1, 1j], target[0] @ [1, 1j]
    expected = np.polyval(np.polyfit(z, image, 4), z)
    assert_allclose(found.transform.apply(source + UTM[:2])[0] @ [1, 1j], expected, atol=1e-7)
    assert list(found.status) == [Status.OK, Status.TOO_FEW_POINTS]


def test_the_criteria_give_c_and_tell_a_twist_and_a_shear(rng):
    _, truth = bent(rng, count=3)
    t = np.linspace(-40, 40, 7)
    places = truth.centre[:, None] + t[:, None] * [0.6, 0.8, 0]
    rotations = truth.local_rotation(places)
    rotations[1] = (
        rotations[1] @ Rotation.from_rotvec(1e-4 * t[:, None] * [0.6, 0.8, 0]).as_matrix()
    )
    rotations[2] = truth.rotation[2]  # the axis bends, but the models do not turn with it
    scales = truth.local_scale(places)
    shifts = truth.apply(places) - scales[..., None] * np.einsum("bkij,bkj->bki", rotations, places)
    found = classical.criteria(places, Similarity(scales, rotations, shifts))
    assert_allclose(found.transform.c[0], truth.c[0], atol=1e-12)
    assert_allclose(found.twist, [0, 1e-4, 0], atol=5e-6)
    across = np.linalg.norm(np.cross(truth.c, [0.6, 0.8, 0]), axis=1)
    assert_allclose(found.curvature, 2 * across)
    assert_allclose(found.turning[::2], [2 * across[0], 0], atol=1e-12)
