"""Each paper's method against planted answers, LAPACK, and its own equations solved by NumPy."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cloudreg
from cloudreg import CloudregError, Similarity, Status, classical
from tests.support import CUBE, UTM, central_differences, lapack_fit, planted

GENERAL = ["polar", "schut-iterative", "schut-1968", "schut-1972", "oswal", "blais"]
AFFINE, THREE_POINT = GENERAL[-2:], ["triad", "hashemi"]
COUNT = 64


def fit(source, target, method, weights=None):
    """In one shape for every test, so that each method compiles once."""
    if weights is None:
        weights = np.arange(8) < (3 if method in THREE_POINT else 8)
    weights = np.broadcast_to(weights, (COUNT, 8)).astype(float)
    return cloudreg.fit(source, target, weights, method=method)


@cache
def noisy():
    rng = np.random.default_rng(1)
    source = rng.normal(size=(COUNT, 8, 3))
    return source, rng.normal(planted(rng, COUNT).apply(source), 0.002)


def turned_by(vectors):
    return Similarity(2.0, Rotation.from_rotvec(vectors).as_matrix(), np.ones(3))


@pytest.mark.parametrize("method", GENERAL + THREE_POINT)
def test_planted_transforms_are_recovered(method, rng):
    source, truth = rng.normal(size=(COUNT, 8, 3)), planted(rng, COUNT)
    found = fit(source, truth.apply(source), method)
    assert (found.status == Status.OK).all()
    assert_allclose(found.transform.matrix, truth.matrix, atol=1e-10)
    far = fit(30 * source + UTM, truth.apply(30 * source) + UTM, method)
    assert (far.status == Status.OK).all() and far.rmse.max() < 1e-6


@pytest.mark.parametrize("method", GENERAL + THREE_POINT)
@pytest.mark.parametrize("squash", [(1, 1, 1), (1, 1, 0), (0, 1, 1), (1, 1, 1e-10)])
def test_half_turns_floors_and_walls_are_solved_or_refused(method, squash, rng):
    source = rng.normal(size=(COUNT, 8, 3)) * squash
    axes = np.r_[np.eye(3), rng.normal(size=(COUNT - 3, 3))]
    truth = turned_by(np.pi * axes / np.linalg.norm(axes, axis=1)[:, None])
    found = fit(source, truth.apply(source), method)
    if method == "blais" or (method == "oswal" and min(squash) < 1):
        assert (found.status == Status.SINGULAR).all() and np.isnan(found.transform.scale).all()
    else:
        assert (found.status == Status.OK).all()
        assert_allclose(found.transform.matrix, truth.matrix, atol=1e-9)


@pytest.mark.parametrize("method", GENERAL + THREE_POINT)
def test_each_bad_problem_has_its_status(method):
    source, target = (a.copy() for a in noisy())
    weights = np.tile(np.arange(8) < (3 if method in THREE_POINT else 8), (COUNT, 1))
    clean = fit(source, target, method, weights)
    weights[0] = np.arange(8) < (3 if method in AFFINE else 2)
    source[1, 0, 0], source[2], source[3] = np.nan, 1, np.arange(8)[:, None]
    weights[4, :4] = True
    found = fit(source, target, method, weights)
    expected = [Status.TOO_FEW_POINTS, Status.NOT_FINITE, Status.COINCIDENT, Status.COLLINEAR]
    assert list(found.status[:5]) == [*expected, Status.SINGULAR * (method in THREE_POINT)]
    assert np.isnan(found.rmse[:3]).all() and np.isfinite(found.transform.matrix[3]).all()
    assert_allclose(found.transform.matrix[5:], clean.transform.matrix[5:], atol=0)


@pytest.mark.parametrize("method", ["polar", "schut-iterative"])
def test_the_least_squares_methods_agree_with_lapack(method, rng):
    weights = rng.uniform(0.1, 2, (COUNT, 8))
    found = fit(*noisy(), method, weights).transform
    assert_allclose(found.matrix, lapack_fit(*noisy(), weights).matrix, atol=1e-11)


def test_polar_gives_a_rotation_for_a_mirror_image():
    source, target = noisy()[0], noisy()[1] * [1, 1, -1]
    found = fit(source, target, "polar").transform
    assert_allclose(found.matrix, lapack_fit(source, target).matrix, atol=1e-9)


def equation_12(x, y):
    """As printed, point by point."""
    rows = []
    for (sx, sy, sz), (dx, dy, dz) in zip(y + x, y - x):
        rows += [[0, -sz, sy, dx], [sz, 0, -sx, dy], [-sy, sx, 0, dz], [dx, dy, dz, 0]]
    rows = np.array(rows)
    held = np.argmax(np.abs(np.linalg.svd(rows)[2][-1]))
    free = np.linalg.lstsq(np.delete(rows, held, 1), -rows[:, held])[0]
    return Rotation.from_quat(np.insert(free, held, 1)).as_matrix()


def test_schuts_two_variants_solve_his_linear_equations():
    x, y = (a - a.mean(1, keepdims=True) for a in noisy())
    lengths = [np.linalg.norm(a, axis=2, keepdims=True) for a in (x, y)]
    radii = [np.linalg.norm(a, axis=(1, 2), keepdims=True) for a in (x, y)]
    early, late = (fit(*noisy(), f"schut-{year}").transform for year in (1968, 1972))
    for found, (a, b) in ((early, lengths), (late, radii)):
        assert_allclose(found.rotation, [*map(equation_12, x / a, y / b)], atol=1e-12)
    assert_allclose(early.scale, (lengths[1].mean(1) / lengths[0].mean(1))[:, 0])
    best = lapack_fit(*noisy()).rotation
    assert 1e-9 < np.abs(late.rotation - best).max() < 1e-4 < np.abs(early.rotation - best).max()


def test_oswal_and_blais_start_from_the_best_linear_map():
    source, target = noisy()
    affine = classical.fit_linear(source, target, np.ones(8))
    solved = np.linalg.pinv(np.dstack([source, np.ones((COUNT, 8))])) @ target
    assert_allclose(affine.transform.linear, solved[:, :3].mT, atol=1e-11)
    assert_allclose(
        affine.transform.apply(source)[:, 0], (source @ solved[:, :3] + solved[:, 3:])[:, 0]
    )
    a, eye = solved[:, :3].mT / np.cbrt(np.linalg.det(solved[:, :3]))[:, None, None], np.eye(3)
    u, _, vt = np.linalg.svd(a)
    assert_allclose(fit(source, target, "oswal").transform.rotation, u @ vt, atol=1e-11)
    s = np.linalg.inv(eye + a) - np.linalg.inv(eye + a).mT
    assert_allclose(classical.blais(3 * a), (eye - s) @ np.linalg.inv(eye + s), atol=1e-9)
    assert_allclose(fit(source, target, "blais").transform.rotation, classical.blais(a), atol=1e-9)
    first, second = (np.abs(classical.oswal(3 * a, order=k) - u @ vt).max() for k in (1, 2))
    closure = np.abs(a.mT @ a - eye).max()
    assert closure**3 / 30 < second < closure**3 and closure**2 / 30 < first < closure**2


@pytest.mark.parametrize("method", AFFINE)
def test_control_that_is_flat_to_its_noise_is_refused(method, rng):
    source = rng.normal(size=(COUNT, 8, 3)) * [1, 1, 0]
    target = planted(rng, COUNT).apply(source)
    found = fit(rng.normal(source, 0.001), rng.normal(target, 0.001), method)
    assert (found.status == Status.SINGULAR).all()


def test_the_three_point_methods_trust_the_first_side():
    source, target = noisy()
    side, image = source[:, 1] - source[:, 0], target[:, 1] - target[:, 0]
    triad, hashemi = (fit(source, target, method) for method in THREE_POINT)
    turned = np.einsum("bij,bj->bi", triad.transform.rotation, side)
    assert_allclose(np.cross(turned, image)[triad.status == 0], 0, atol=1e-12)
    solved = hashemi.status == Status.OK
    assert solved.mean() > 0.9
    assert_allclose(hashemi.transform.apply(source)[solved, :2], target[solved, :2], atol=1e-10)
    assert np.nanmedian(np.abs(hashemi.transform.rotation - triad.transform.rotation)) > 1e-5


def test_the_nearest_orthonormal_matrix(rng):
    matrices = np.r_[rng.normal(size=(40, 3, 3)), [np.eye(3), np.diag([2.0, 2, 1])]]
    u, _, vt = np.linalg.svd(matrices)
    assert_allclose(classical.nearest_orthonormal(matrices), u @ vt, atol=1e-11)
    u[..., 2] *= np.linalg.det(u @ vt)[:, None]
    assert_allclose(classical.nearest_orthonormal(matrices, proper=True), u @ vt, atol=1e-9)
    assert np.isnan(classical.nearest_orthonormal(np.ones((3, 3)))).all()


def test_two_points_and_a_height_give_both_answers(rng):
    source, truth = rng.normal(size=(COUNT, 3, 3)), planted(rng, COUNT)
    target = truth.apply(source)
    target[:, 2, :2] = np.nan
    target[0, 2, 2], target[1, 1, :2] = 1000, target[1, 0, :2]  # out of reach; a plumb line
    found = classical.fit_two_points_and_height(source, target)
    assert list(found.status) == [Status.SINGULAR] * 2 + [Status.OK] * (COUNT - 2)
    assert np.nanmax(np.abs(found.transform.apply(source[:, None]) - target[:, None])) < 1e-10
    gaps = np.abs(found.transform.matrix - truth.matrix[:, None]).max((2, 3))[2:]
    assert gaps.min(1).max() < 1e-8 and gaps.max(1).min() > 1e-3
    assert (np.diff(found.transform.rotation[2:, :, 2, 2]) <= 0).all()


def test_ransac_with_hashemis_solver(rng):
    source, truth = rng.normal(size=(32, 3)), planted(rng, 1)
    target = np.r_[truth.apply(source)[0, :16], rng.normal(size=(16, 3))]
    found = cloudreg.ransac(source, target, threshold=1e-3, method="hashemi")
    assert found.status == Status.OK and list(found.inliers) == [True] * 16 + [False] * 16


@pytest.mark.parametrize("method", ["schut-iterative", "hashemi"])
def test_gradients_match_differences_beside_a_collinear_problem(method, rng, x64, monkeypatch):
    monkeypatch.undo()
    source = np.stack([CUBE[[0, 3, 5]], np.arange(9.0).reshape(3, 3)])

    def figure(target):
        return cloudreg.fit(source, target, method=method).transform.matrix[0, :3].sum()

    both, target = jax.jit(jax.value_and_grad(figure)), rng.normal(source[..., ::-1], 0.01)
    (expected,) = central_differences(lambda y: both(y)[0], [target])
    assert_allclose(both(target)[1], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cloudreg.fit(CUBE[:5], CUBE[:5], method="triad"), "exactly three"),
        (lambda: cloudreg.fit(CUBE, CUBE, method="blais", model="levelled"), "only the similarity"),
        (lambda: cloudreg.ransac(CUBE, CUBE, threshold=1, method="oswal"), "method must be"),
        (lambda: classical.oswal(np.eye(3), order=3), "order"),
        (lambda: classical.blais(np.eye(4)), "shape"),
        (lambda: classical.fit_two_points_and_height(CUBE, CUBE), "three rows"),
        (lambda: classical.fit_plane_polynomial(CUBE, CUBE, degree=-1), "degree"),
    ],
)
def test_wrong_options_raise(call, message):
    with pytest.raises(CloudregError, match=message):
        call()


def test_schuts_experiments_come_out_as_printed(tmp_path, cli):
    from cloudreg.simulation.papers import strips

    run = cli("simulate", "--paper", "schut-cube")
    rows = [line.split() for line in run.out.splitlines()[4:9]]
    assert all(float(row[-3]) < 1e-4 and float(row[-1]) < 1e-10 for row in rows)
    assert len({row[-2] for row in rows}) == 1 and 28 < float(rows[0][-2]) < 31
    assert (tmp_path / "schut-cube.png").read_bytes().startswith(b"\x89PNG")

    oriented, connected, _, wide = strips.outcomes(0).values()
    assert max(own["Schut 1972"].grads.max() for own in (oriented, connected, wide)) < 1e-5
    assert oriented["Blais"].rms.max() > 3 * oriented["least squares"].rms.max()
    assert np.nanmean(connected["Blais"].grads) > 5 and connected["Blais"].refused.all()
    assert not wide["Oswal"].refused.any()
