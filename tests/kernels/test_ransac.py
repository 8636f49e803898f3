import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

import cloudreg
from cloudreg import Status
from cloudreg_kernels.consensus import graph, matches, samples, search
from cloudreg_kernels.core.models import MODELS
from tests.support import ROOT, UTM, lapack_fit, planted, python, reference

B, N = 64, 100  # one shape for most tests, so that it compiles once


def problems(rng, wrong, count=B, n=N, model="similarity"):
    """The first `wrong` matches of each are spread over the same space as the right ones."""
    x, truth = rng.uniform(-5, 5, (count, n, 3)), planted(rng, count, model)
    y = truth.apply(x) + rng.normal(0, 0.01, x.shape)
    y[:, :wrong] = truth.apply(rng.uniform(-5, 5, (count, wrong, 3)))
    return x, y, truth


def worst_miss(found, truth, x):
    return np.linalg.norm(found.transform.apply(x) - truth.apply(x), axis=-1).max(-1)


@pytest.mark.parametrize("model", ["rigid", "levelled-scale", "translation"])
def test_finds_the_planted_inliers(model, rng):
    x, y, truth = problems(rng, 80, model=model)
    found = cloudreg.ransac(x, y, threshold=0.05, model=model)
    assert_array_equal(found.status, Status.OK)
    assert worst_miss(found, truth, x).max() < 0.05
    assert found.inliers[:, 80:].mean() > 0.995 and found.inliers[:, :80].mean() < 0.001


def test_the_result_is_the_weighted_fit_of_settled_inliers(rng):
    x, y, _ = problems(rng, 50)
    weights = rng.uniform(0.5, 2, (B, N))
    found = cloudreg.ransac(x, y, weights, threshold=0.025)
    lengths = np.linalg.norm(found.transform.apply(x) - y, axis=-1)
    assert_array_equal(found.inliers, lengths <= 0.025)
    assert_allclose(
        found.transform.matrix, lapack_fit(x, y, weights * found.inliers).matrix, atol=1e-10
    )
    assert_allclose(found.rmse, np.sqrt(np.average(lengths**2, -1, weights * found.inliers)))


def test_one_right_match_in_a_hundred(rng):
    x, y, truth = problems(rng, 990, count=1, n=1000)
    found = cloudreg.ransac(x + UTM, y + UTM, threshold=0.05)
    assert found.status[0] == Status.OK
    assert_array_equal(np.flatnonzero(found.inliers[0]), np.arange(990, 1000))
    assert abs(found.transform.apply(x + UTM) - UTM - truth.apply(x)).max() < 0.1


@pytest.mark.parametrize("kind", ["volume", "plane", "clusters", "repeated"])
@pytest.mark.parametrize("threshold", [0.05, 1.0])
def test_unrelated_sets_have_no_consensus(kind, threshold, rng):
    x, y = rng.uniform(-5, 5, (2, B, N, 3))
    if kind == "plane":
        x[..., 2] = y[..., 2] = 0
    if kind == "clusters":
        y = y[:, rng.integers(0, 3, N)] + rng.normal(0, 0.02, y.shape)
    if kind == "repeated":
        x[:, 50:], y[:, 50:] = x[:, :50], y[:, :50]
    found = cloudreg.ransac(x, y, threshold=threshold, max_samples=100_000)
    assert (found.status == Status.NO_CONSENSUS).sum() >= B - 1
    assert np.isnan(found.transform.matrix[found.status != Status.OK, :3]).all()
    assert found.inliers.sum(-1).max() >= 3  # the count that was not enough


def test_a_few_clean_matches_are_a_consensus(rng):
    x, y, _ = problems(rng, 0)
    weights = np.arange(N) < np.arange(4, 4 + B)[:, None] // 4 + 3
    found = cloudreg.ransac(np.where(weights[..., None], x, np.nan), y, weights, threshold=0.1)
    assert_array_equal(found.status, Status.OK)
    assert_array_equal(found.inliers, weights)


def test_bad_problems_get_their_status_and_leave_the_others_alone(rng):
    x, y, _ = problems(rng, 70)
    weights = np.ones((B, N))
    before = cloudreg.ransac(x, y, weights, threshold=0.05)
    x[0, 5], weights[1, 2:], y[2] = np.nan, 0, 1
    x[3] = np.linspace(0, 9, N)[:, None]
    y[3], y[4] = 2 * x[3], rng.uniform(-5, 5, (N, 3))
    found = cloudreg.ransac(x, y, weights, threshold=0.05)
    expected = ["NOT_FINITE", "TOO_FEW_POINTS", "COINCIDENT", "COLLINEAR", "NO_CONSENSUS"]
    assert [Status(value).name for value in found.status[:5]] == expected
    assert_array_equal(found.transform.matrix[5:], before.transform.matrix[5:])
    assert_allclose(found.transform.apply(x)[3], y[3], atol=1e-9)


def test_a_search_cut_short_says_so(rng):
    x, y, truth = problems(rng, 85)
    found = cloudreg.ransac(x, y, threshold=0.05, max_samples=1)
    lucky = found.status == Status.NOT_CONVERGED
    assert 0 < lucky.sum() < B and set(found.status[~lucky]) == {Status.NO_CONSENSUS}
    assert worst_miss(found, truth, x)[lucky].max() < 0.1


def test_each_problem_stops_at_its_own_time_and_at_the_stated_confidence(rng, monkeypatch):
    x, y, _ = problems(rng, 0, count=3, n=200)
    y[1, :194] = rng.uniform(-5, 5, (194, 3))
    settings = search.Settings(jnp.log(0.01), jnp.int32(10**8), jnp.uint32(0), "horn", 1)

    def run():
        packed = jax.vmap(matches.pack)(x, y, jnp.full(3, 0.1))
        return search.search(packed, jnp.ones(3, bool), MODELS["similarity"], settings)

    found = jax.jit(lambda: run())()
    pair = 6 * 5 / (200 * 199)
    miss = (1 - pair * 4 / 198) ** float(found.samples[1]) * (1 - pair) ** float(found.pairs[1])
    assert 0.01 * (1 - pair) ** 256 < miss <= 0.01
    assert found.drawn[0] <= 256 and found.drawn[2] <= 256
    monkeypatch.setattr(search, "on_cpu", lambda: False)  # many problems at once, as on a GPU
    assert_array_equal(jax.jit(lambda: run())().drawn, found.drawn)


@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_a_larger_consensus_is_missed_no_more_often_than_stated(model, rng):
    """The decoy has the best scores, and one match fewer."""
    x, y, _ = problems(rng, 92, count=512, model=model)
    y[:, :7] = planted(rng, 512, model).apply(x[:, :7])
    y[:, 92:] = cloudreg.fit(x[:, 92:], y[:, 92:], model=model).transform.apply(x[:, 92:])
    options = {"threshold": 0.2, "model": model, "scores": -np.arange(N), "confidence": 0.9}
    found = cloudreg.ransac(x, y, **options)
    assert 0.88 < found.inliers[:, 92:].all(1).mean() < 1


def test_scores_find_what_a_short_search_would_miss_and_are_no_weights(rng):
    x, y, _ = problems(rng, 1980, count=4, n=2000)
    scores, weights = rng.normal(size=(4, 2000)) + 4 * (np.arange(2000) >= 1980), np.ones(2000)
    scores[:, 0], weights[1:9] = np.nan, 0
    options = {"threshold": 0.05, "max_samples": 5000}
    assert_array_equal(cloudreg.ransac(x, y, weights, **options).status, Status.NO_CONSENSUS)
    found = cloudreg.ransac(x, y, weights, scores=scores, **options)
    assert_array_equal(found.status, Status.NOT_CONVERGED)
    assert found.inliers[:, 1980:].mean() > 0.95 and not found.inliers[:, :1980].any()
    assert_allclose(
        found.transform.matrix, lapack_fit(x, y, 1.0 * found.inliers).matrix, atol=1e-10
    )


def test_real_matches_are_solved_or_refused():
    folder, solved = reference("data/matches"), 0
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        rows = np.loadtxt(folder / f"{name}.txt")
        rows = np.pad(rows, [(0, 8192 - len(rows)), (0, 0)])  # one shape
        found = cloudreg.ransac(rows[:, :3], rows[:, 3:], rows.any(1), threshold=0.6, model="rigid")
        if found.status == Status.OK:
            error = found.transform @ cloudreg.Similarity.from_matrix(truth).inverse()
            assert np.degrees(np.linalg.norm(error.rotation_vector)) < 5
            assert np.linalg.norm(found.transform.translation - np.array(truth)[:3, 3]) < 0.6
            solved += 1
    assert solved >= 5


def test_a_key_is_a_seed_and_leaves_numpy_in_float64(rng):
    x, y, _ = problems(rng, 85)

    def luck(seed):
        found = cloudreg.ransac(x + UTM, y, threshold=0.05, max_samples=1, seed=seed)
        assert found.rmse.dtype == np.float64 and isinstance(found.rmse, np.ndarray)
        return found.status.tolist()

    assert luck(jax.random.key(1)) == luck(jax.random.PRNGKey(1)) != luck(jax.random.key(2))
    with pytest.raises(cloudreg.CloudregError, match="one JAX key"):
        luck(jax.random.split(jax.random.key(1)))


def test_samples_are_distinct_and_even():
    drawn = np.stack(samples._draw(jnp.arange(210_000, dtype=jnp.uint32), jnp.uint32(3), 7, 3), 1)
    triples, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(triples) == 7 * 6 * 5 and all(len(set(triple)) == 3 for triple in triples)
    assert chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize("model", MODELS)
def test_the_screen_passes_every_sample_of_inliers_and_few_others(model, rng):
    x, truth = rng.uniform(-5, 5, (2000, 3)), planted(rng, 1, model)
    noise = rng.normal(size=x.shape)
    y = truth.apply(x)[0] + 0.0499 * noise / np.linalg.norm(noise, axis=1, keepdims=True)

    @jax.jit
    def passing(y):
        packed = matches.pack(jnp.asarray(x), y, jnp.float32(0.05))
        picks = list(jnp.asarray(rng.integers(0, 2000, (MODELS[model].min_points, 5000))))
        return samples._could_all_agree(packed, picks, MODELS[model]).mean()

    assert passing(y) == pytest.approx(1, abs=1e-6)
    assert model == "translation" or passing(rng.permutation(y)) < 0.1


@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_two_inliers_have_all_the_others_as_common_neighbours(model, rng):
    x, noise = rng.uniform(-5, 5, (300, 3)), rng.normal(size=(300, 3))
    y = planted(rng, 1, model).apply(x)[0] + 0.2 * noise / np.linalg.norm(noise, axis=1)[:, None]

    def share(rows):
        ends = [list(rows[k : k + 150].T[..., None]) for k in (0, 150)]
        return graph._common(list(rows.T), ends, jnp.float32(0.2), model != "rigid").mean()

    assert share(jnp.c_[x, y]) == pytest.approx(1, abs=1e-6)
    assert share(jnp.c_[x, rng.permutation(y)]) < 0.15


def test_memory_stays_bounded_and_the_cores_do_not_change_the_result():
    code = """if True:
        import os
        if {one_core}:
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import numpy as np, cloudreg
        rng = np.random.default_rng(0)
        x = rng.uniform(-5, 5, (50_000, 3))
        for wrong in (0, 47_500):
            y = 2 * x + rng.normal(0, 0.01, x.shape)
            y[:wrong] = rng.uniform(-10, 10, (wrong, 3))
            found = cloudreg.ransac(x, y, threshold=0.05)
            assert found.status == 0 and found.inliers[wrong:].mean() > 0.99
        peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
        assert int(peak) < 1_200_000, peak
        print(np.flatnonzero(found.inliers).tolist())
    """
    if sys.platform != "linux":
        pytest.skip("the peak memory is read from /proc")
    runs = [python(code.format(one_core=flag), cwd=ROOT) for flag in (False, True)]
    assert [run.returncode for run in runs] == [0, 0], runs[0].stderr + runs[1].stderr
    assert runs[0].stdout == runs[1].stdout


@pytest.mark.parametrize("seed", [4, 7, 8])
def test_a_few_true_matches_stand_out_in_a_scan_that_is_far_denser_near_the_scanner(seed):
    points, rng = (
        cloudreg.read(reference("data/scans/apartment/cloud_0.ply")).points,
        np.random.default_rng(seed),
    )
    x, y = (points[rng.choice(len(points), 5000)] for _ in range(2))
    assert cloudreg.ransac(x, y, threshold=0.05, model="rigid").status == Status.NO_CONSENSUS
    y[:50] = x[:50] + rng.normal(0, 0.015, (50, 3))
    found = cloudreg.ransac(x, y, threshold=0.05, model="rigid")
    assert found.status == Status.OK and found.inliers[:50].sum() >= 47
