"""The closed-form fit against LAPACK, SciPy and planted answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import Similarity, Status
from cloudreg_kernels.closed_form.triangle import triangle_fit
from tests.support import CUBE, MODELS, SQUARE, UTM, lapack_fit, planted

B = 4096


def fit_padded(problems, **options):
    """Ragged problems as one batch, of a shape that the other tests compile anyway."""
    x, y = np.full((2, B, 8, 3), np.nan)
    w = np.zeros((B, 8))
    for row, (source, target) in enumerate(problems):
        x[row, : len(source)], y[row, : len(source)], w[row, : len(source)] = source, target, 1
    return jax.tree.map(lambda leaf: leaf[: len(problems)], cloudreg.fit(x, y, w, **options))


def sets(kind, rng):
    x, truth = rng.normal(size=(B, 8, 3)), planted(rng, B)
    if kind == "flat":
        x = planted(rng, B).apply(x * [1, 1, 0])
    if kind == "half turns":
        axes = rng.normal(size=(B, 3))
        axes[:4] = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        truth = Similarity(
            truth.scale, 2 * axes[:, :, None] * axes[:, None] - np.eye(3), truth.translation
        )
    if kind == "cubes":
        x = planted(rng, B).apply(CUBE)
    noise = {"noisy": 0.3, "flat": 0.01}.get(kind, 0)
    return x, truth.apply(x) + rng.normal(size=x.shape) * noise


@pytest.mark.parametrize("method", ["horn", "umeyama"])
@pytest.mark.parametrize("kind", ["noisy", "flat", "half turns", "cubes"])
def test_agrees_with_lapack(kind, method, rng):
    x, y = sets(kind, rng)
    weights = np.ones((B, 8)) if kind == "cubes" else rng.uniform(0.1, 2, (B, 8))
    found, expected = cloudreg.fit(x, y, weights, method=method), lapack_fit(x, y, weights)
    assert_array_equal(found.status, Status.OK)
    assert_allclose(found.transform.rotation, expected.rotation, atol=1e-11, rtol=0)
    assert_allclose(found.transform.matrix, expected.matrix, atol=1e-10, rtol=0)
    squares = ((expected.apply(x) - y) ** 2).sum(-1)
    assert_allclose(found.rmse, np.sqrt(np.average(squares, -1, weights)), atol=1e-12)


@pytest.mark.parametrize("kind", ["noisy", "flat", "half turns", "cubes"])
def test_agrees_with_lapack_in_float32(kind, rng):
    x, y = (array.astype(np.float32) for array in sets(kind, rng))
    with jax.numpy_dtype_promotion("strict"):
        found = cloudreg.fit(jnp.asarray(x), jnp.asarray(y))
    assert found.transform.rotation.dtype == found.rmse.dtype == jnp.float32
    assert_array_equal(found.status, Status.OK)
    expected = lapack_fit(x.astype(float), y.astype(float))
    assert_allclose(found.transform.rotation, expected.rotation, atol=1e-4, rtol=0)


@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_thin_triangles_keep_lapacks_accuracy(width, rng):
    flat = np.zeros((B, 3, 3))
    flat[:, 1, 0], flat[:, 2, 0], flat[:, 2, 1] = 1, rng.uniform(0, 1, B), width
    x, truth = planted(rng, B).apply(flat), planted(rng, B)
    found = cloudreg.fit(x, truth.apply(x))
    errors = [
        abs(t.rotation - truth.rotation).max()
        for t in (found.transform, lapack_fit(x, truth.apply(x)))
    ]
    assert_array_equal(found.status, Status.OK)
    assert errors[0] <= 10 * errors[1]
    assert found.rmse.max() < 1e-10


def test_mirrored_and_unrelated_sets_get_the_best_proper_rotation(rng):
    x, y = rng.normal(size=(2, B, 8, 3))
    y[: B // 2] = planted(rng, B // 2).apply(x[: B // 2] * [1, 1, -1])
    found = cloudreg.fit(x, y, np.ones(8))
    assert_allclose(found.transform.rotation, lapack_fit(x, y).rotation, atol=1e-11, rtol=0)


@given(arrays(int, (2, 5, 3), elements=st.integers(-2, 2), fill=st.nothing()))
def test_small_integer_sets_with_all_their_ties_reach_the_minimum(pair):
    x, y = pair.astype(float)
    found = fit_padded([(x, y)], model="rigid")
    if min(np.ptp(x, axis=0).max(), np.ptp(y, axis=0).max()) == 0:
        assert found.status[0] == Status.COINCIDENT
        return
    rotation = found.transform.rotation[0]
    assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-14)
    best = (x - x.mean(0)) @ lapack_fit(x, y).rotation.T - (y - y.mean(0))
    assert_allclose(found.rmse[0], np.sqrt((best**2).sum(1).mean()), atol=1e-12)


def test_a_mirrored_cube_has_many_best_rotations_and_says_so():
    found = fit_padded([(CUBE, CUBE * [1, 1, -1])], model="rigid")
    assert found.status[0] == Status.COLLINEAR
    assert_allclose([found.rmse[0], np.linalg.det(found.transform.rotation[0])], [2, 1])


def test_geocentric_coordinates_keep_a_micrometre(rng):
    centre = np.array([4157222.543, 664789.307, 4774952.099])
    local, truth = rng.uniform(-50, 50, (B, 8, 3)), planted(rng, B)
    x, y = local + centre, truth.apply(local) + centre
    found = cloudreg.fit(x, y, np.ones(8))
    assert abs(found.transform.apply(x) - y).max() < 1e-6
    assert found.rmse.max() < 1e-10 * 100


@pytest.mark.parametrize("model", MODELS)
def test_each_model_finds_its_own_optimum(model, rng):
    x = rng.uniform(-100, 100, (6, 3)) * [1, 1, 0.05]
    tilt = Rotation.from_euler("xz", [0.1, 30 * (model != "translation")], degrees=True)
    y = 1.01 * tilt.apply(x) + [5, 6, 7] + rng.normal(0, 0.01, x.shape)
    free = np.array(
        [1, 1, 1, *[model in MODELS[:2]] * 2, model != "translation", model in MODELS[::3]], bool
    )

    def misfit(values):
        p = np.zeros(7)
        p[free] = values
        return ((1 + p[6]) * Rotation.from_rotvec(p[3:6]).apply(x) + p[:3] - y).ravel()

    best = least_squares(
        misfit, np.zeros(free.sum()), jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    found = fit_padded([(x, y)], model=model).transform
    assert_allclose((found.apply(x)[0] - y).ravel(), best.fun, atol=1e-6)
    assert abs((found.apply(x)[0] - y)[:, 2].mean()) < 1e-12
    if not free[6]:
        assert found.scale[0] == 1
    if not free[3]:
        assert_array_equal([found.rotation[0, 2], found.rotation[0, :, 2]], [[0, 0, 1]] * 2)


def test_the_fewest_points_are_enough():
    two, turn = np.array([[0, 0, 0], [10.0, 0, 0]]), Rotation.from_euler("z", 30, degrees=True)
    levelled = fit_padded([(two, turn.apply(two))], model="levelled")
    assert_allclose(levelled.transform.rotation[0], turn.as_matrix(), atol=1e-15)
    shifted = fit_padded([([[1, 2, 3]], [[5, 5, 5]])], model="translation")
    assert_array_equal(shifted.transform.translation[0], [4, 3, 2])
    assert levelled.status[0] == shifted.status[0] == Status.OK


def test_a_levelled_fit_names_what_it_cannot_solve():
    plumb = np.arange(4.0)[:, None] * [0, 0, 1]
    tower = CUBE * [1, 1, 10]
    found = fit_padded([(plumb, plumb), (tower, tower * [1, 1, -1])], model="levelled-scale")
    assert_array_equal(found.status, [Status.COLLINEAR, Status.SINGULAR])


def test_the_symmetric_scale_makes_the_reverse_fit_the_inverse(rng):
    x, y = sets("noisy", rng)
    there, back = (cloudreg.fit(a, b, scale="symmetric").transform for a, b in ((x, y), (y, x)))
    assert_allclose(there.inverse().matrix, back.matrix, atol=1e-10)
    assert_allclose(there.scale, np.sqrt(y.var(1).sum(1) / x.var(1).sum(1)))


@pytest.mark.parametrize("axis", [[1, 0, 0], [0, 1, 1]])
@pytest.mark.parametrize("angle", [np.pi, np.pi - 1e-9, np.pi / 2, 5e-4])
def test_special_angles_are_exact_and_orthogonal(axis, angle):
    turn = Rotation.from_rotvec(angle * np.array(axis) / np.linalg.norm(axis))
    found = fit_padded([(x, turn.apply(x)) for x in (CUBE, SQUARE, CUBE[:3])])
    for rotation in found.transform.rotation:
        assert_allclose(rotation, turn.as_matrix(), atol=1e-12)
        assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-14)
    assert found.rmse.max() < 1e-14


@pytest.mark.parametrize("method", ["horn", "umeyama"])
def test_each_problem_has_its_own_status(method, rng):
    good = tuple(rng.normal(size=(2, 8, 3)))
    line = np.linspace(0, 3, 8)[:, None] * [0.3, 0.5, 0.7]
    turned = planted(rng, 1).apply(line)[0]
    cases = [
        (good, Status.OK),
        ((line, turned), Status.COLLINEAR),
        ((line + UTM, good[1]), Status.COLLINEAR),
        ((line * 0 + UTM, good[1]), Status.COINCIDENT),
        ((good[0], line * 0), Status.COINCIDENT),
        ((good[0][:2], good[1][:2]), Status.TOO_FEW_POINTS),
        ((np.where(line == line[3], np.nan, line), good[1]), Status.NOT_FINITE),
        ((good[0], np.where(line == 0, np.inf, line)), Status.NOT_FINITE),
    ]
    found = fit_padded([problem for problem, _ in cases], method=method)
    assert_array_equal(found.status, [status for _, status in cases])
    assert_array_equal(
        found.transform.matrix[0], fit_padded([good], method=method).transform.matrix[0]
    )
    assert_allclose(found.transform.apply(line)[1], turned, atol=1e-13)
    assert all(np.isnan(leaf[3:]).all() for leaf in jax.tree.leaves((found.transform, found.rmse)))


def test_a_negative_weight_is_not_a_weight(rng):
    x, y = sets("noisy", rng)
    weights = np.ones((B, 8))
    weights[1, 2], weights[2, 0] = -0.1, np.nan
    status = cloudreg.fit(x, y, weights).status
    assert_array_equal(status[:4], [0, Status.NOT_FINITE, Status.NOT_FINITE, 0])


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(unit, rng):
    x, y = sets("noisy", rng)
    found = cloudreg.fit(x * unit, y * unit, np.ones(8))
    assert_allclose(found.transform.rotation, lapack_fit(x, y).rotation, atol=1e-11)


def test_a_million_float32_points_keep_their_digits(rng):
    x = rng.uniform(0, 100, (1_000_003, 3))
    truth = planted(rng, 1)
    found = cloudreg.fit(jnp.asarray(x), jnp.asarray(truth.apply(x)[0]))
    assert_allclose(found.transform.rotation, truth.rotation[0], atol=1e-5)
    assert_allclose(found.transform.scale, truth.scale[0], rtol=1e-5)


def test_a_batch_of_many_tiles_loses_no_problem(rng, x64, monkeypatch):
    monkeypatch.setattr("cloudreg_kernels.closed_form.fitting._CLOSED_FORM_TILE", 14)
    monkeypatch.setattr("cloudreg_kernels.closed_form.fitting.cores", lambda: 1)
    x, y = rng.normal(size=(2, 101, 5, 3))
    found = cloudreg.fit(jnp.asarray(x), jnp.asarray(y))
    assert_allclose(found.transform.matrix, lapack_fit(x, y).matrix, atol=1e-11)


@pytest.mark.parametrize("n", [64, 100, 1024])
def test_rmse_keeps_nine_digits_however_well_the_points_fit(n, rng):
    x = rng.uniform(-5, 5, (300, n, 3))
    noise = np.geomspace(1e-5, 1, len(x))[:, None, None] * rng.normal(size=x.shape)
    y = planted(rng, len(x)).apply(x) + noise
    expected = np.sqrt(np.mean(np.sum((y - lapack_fit(x, y).apply(x)) ** 2, -1), -1))
    found = cloudreg.fit(x, y).rmse
    assert_allclose(found, expected, rtol=1e-9)
    assert_array_equal(cloudreg.fit(x[-100:], y[-100:]).rmse, found[-100:])


@pytest.mark.parametrize("model", ["similarity", "rigid"])
def test_horns_fit_of_three_points_is_lapacks(model, rng, x64):
    x, y = rng.normal(size=(2, 500, 3, 3))
    found = triangle_fit(np.concatenate([x, y], -1).transpose(1, 2, 0), model == "similarity")
    expected = lapack_fit(x, y)
    if model == "rigid":
        shift = y.mean(1) - np.einsum("bij,bj->bi", expected.rotation, x.mean(1))
        expected = cloudreg.Similarity(np.ones(500), expected.rotation, shift)
    matrix = expected.matrix[:, :3]
    assert_allclose(
        np.transpose(found), np.c_[matrix[..., :3].reshape(-1, 9), matrix[..., 3]], atol=1e-9
    )
