"""The way in from NumPy and from JAX."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg import CloudregError, Status
from cloudreg.batch import programs, single, windows
from tests.support import CUBE, UTM, lapack_fit, planted, python


def test_lists_in_give_float64_out_and_the_parts_rebuild_the_matrix():
    corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    found = cloudreg.fit(corners, (3 * np.array(corners) + 1).tolist())
    assert found.transform.rotation.dtype == np.float64 and isinstance(found.rmse, float)
    assert_allclose([found.transform.scale, *found.transform.translation], [3, 1, 1, 1])
    expected = [[3, 0, 0, 1], [0, 3, 0, 1], [0, 0, 3, 1], [0, 0, 0, 1]]
    assert_allclose(found.transform.matrix, expected, atol=1e-14)


def test_import_is_lazy_and_the_x64_flag_is_left_alone():
    run = python("""if True:
        import sys, cloudreg, cloudreg.cli.app
        assert not {"jax", "numpy", "open3d"} & set(sys.modules)
        assert all(getattr(cloudreg, name) for name in cloudreg.__all__)
        import jax, numpy as np
        x = np.eye(3) + [500000.001, 5400000.002, 300]
        assert abs(cloudreg.fit(x, x + 0.004).transform.apply(x) - x - 0.004).max() < 1e-7
        assert not jax.config.jax_enable_x64 and "open3d" not in sys.modules
    """)
    assert run.returncode == 0, run.stderr


def test_numpy_constants_inside_the_callers_jit_keep_their_digits():
    def traced(factor):
        return factor * (cloudreg.fit(CUBE + UTM, CUBE + UTM + 0.001).transform.apply(UTM) - UTM)

    assert_allclose(jax.jit(traced)(1.0), 0.001, rtol=1e-5)


def test_jax_in_gives_jax_out_under_jit_and_vmap(rng):
    x, truth = rng.normal(size=(8, 3)), planted(rng, 5)
    found = jax.jit(jax.vmap(lambda y: cloudreg.fit(x, y)))(jnp.asarray(truth.apply(x)))
    assert isinstance(found.rmse, jax.Array) and found.rmse.dtype == jnp.float32
    assert_allclose(found.transform.matrix, truth.matrix, atol=1e-4)


@pytest.mark.parametrize("name", ["ransac", "refine"])
def test_float32_stays_float32_with_x64_on(name, rng, x64):
    x, truth = rng.normal(size=(20, 3)), planted(rng, 3)
    options = {"threshold": 0.01} if name == "ransac" else {"loss": "cauchy", "target_sigma": 0.01}
    y = jnp.asarray(truth.apply(x) + rng.normal(0, 1e-3, (3, 20, 3)), jnp.float32)
    found = jax.jit(jax.vmap(lambda y: getattr(cloudreg, name)(x, y, **options)))(y)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(found))
    assert_array_equal(found.status, Status.OK)
    assert_allclose(found.transform.matrix, truth.matrix, atol=2e-3)


def test_far_numpy_points_beside_float32_are_refused():
    with pytest.raises(CloudregError, match="target would be rounded"):
        cloudreg.fit(jnp.asarray(CUBE), CUBE + UTM + 0.1)


def test_leading_axes_broadcast(rng):
    x, y, w = (
        rng.normal(size=(4, 1, 5, 3)),
        rng.normal(size=(3, 5, 3)),
        rng.uniform(1, 2, (2, 1, 1, 5)),
    )
    found = cloudreg.fit(x, y, w)
    assert found.status.shape == (2, 4, 3)
    assert_allclose(found.transform.matrix, lapack_fit(x, y, w).matrix, atol=1e-11)


def test_new_sizes_do_not_compile_anew(rng, on_the_cpu):
    single._compiled.cache_clear()
    programs._program.cache_clear()
    for n in rng.integers(900, 1001, 50):
        x, y = rng.normal(size=(2, n, 3))
        for found in (cloudreg.fit(x, y).transform, cloudreg.fit(x[None], y).transform[0]):
            assert_allclose(found.matrix, lapack_fit(x, y).matrix, atol=1e-11)
    assert programs._program.cache_info().currsize == 1
    assert single._compiled.cache_info().currsize == 1


def test_large_problems_are_read_where_they_lie_at_any_alignment(rng):
    memory = rng.normal(size=(2, 1100 * 1024 * 3 + 8))
    for shift in (0, 3):
        x, y = (row[shift + k : shift + k - 8].reshape(-1, 1024, 3) for k, row in enumerate(memory))
        assert np.shares_memory(windows.onto(x, 3072, 3072).flat, x)
        assert_allclose(cloudreg.fit(x, y).transform.matrix, lapack_fit(x, y).matrix, atol=1e-10)


@pytest.mark.parametrize("shift", range(8))
def test_no_window_reaches_outside_the_callers_array(shift):
    array = np.arange(400.0)[100 + shift : 200 + shift]
    found = {start: windows.onto(array, start, 20) for start in range(90)}
    assert all(found[start] for start in range(8, 72))
    for start, window in found.items():
        if window:
            assert set(window.flat) <= set(array)
            assert_array_equal(window.view((20,)), array[start : start + 20])


def test_memory_beyond_the_result_stays_flat(rng, monkeypatch, on_the_cpu):
    monkeypatch.setattr("cloudreg.batch.chunks.cores", lambda: 2)
    x, y = rng.normal(size=(1000, 1, 3, 3)), rng.normal(size=(1000, 3, 3))
    cloudreg.fit(x[:10], y)
    tracemalloc.start()
    found = cloudreg.fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(leaf.nbytes for leaf in jax.tree.leaves(found)) + 10e6
    assert_allclose(found.transform.rotation[-1], lapack_fit(x[-1], y).rotation, atol=1e-10)


def test_many_chunks_of_svds_do_not_deadlock():
    code = """if True:
        import numpy as np, cloudreg
        x = np.random.default_rng(0).normal(size=(100_000, 4, 3))
        assert np.allclose(cloudreg.fit(x, 2 * x, method="umeyama").transform.scale, 2)
    """
    assert python(code, timeout=120).returncode == 0


def test_empty_input():
    assert cloudreg.fit(np.zeros((0, 4, 3)), np.zeros((4, 3))).transform.matrix.shape == (0, 4, 4)
    for empty in (np.zeros((0, 3)), jnp.zeros((0, 3))):
        assert cloudreg.fit(empty, empty).status == Status.TOO_FEW_POINTS


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("fit", {"source": CUBE[:, :2]}, r"source must have shape \(..., n, 3\)"),
        ("fit", {"target": CUBE[:7]}, r"target must have shape \(..., 8, 3\)"),
        ("fit", {"target": CUBE[:1]}, "target must have shape"),
        ("fit", {"target": None}, "target must hold real numbers"),
        ("fit", {"target": [[1, 2, 3], [1, 2]]}, "not a rectangular array"),
        ("fit", {"target": CUBE * 1j}, "real numbers"),
        ("fit", {"weights": np.ones(7)}, "weights must have shape"),
        ("fit", {"target": [CUBE] * 2, "weights": np.ones((3, 8))}, "do not broadcast"),
        ("fit", {"model": "affine"}, "model must be one of similarity"),
        ("fit", {"method": "svd"}, "method must be one of"),
        ("fit", {"scale": True}, "scale must be one of"),
        ("ransac", {"threshold": 0}, "threshold must be positive"),
        ("ransac", {"threshold": np.nan}, "threshold must be positive"),
        ("ransac", {"threshold": 1, "confidence": 1}, "confidence must be"),
        ("ransac", {"threshold": 1, "seed": 0.5}, "seed must be an integer"),
        ("refine", {"loss": "l1"}, "loss must be one of"),
        ("refine", {"loss_scale": -1}, "loss_scale must be positive"),
        ("refine", {"target_sigma": np.ones(8)}, r"one value per point is \(8, 1\)"),
        ("refine", {"target_sigma": 1, "target_cov": np.eye(3)}, "not both"),
        ("refine", {"initial": np.eye(3)}, "initial must have shape"),
    ],
)
def test_wrong_shapes_and_options_raise(name, changes, message, convert):
    arguments = {"source": CUBE, "target": CUBE} | changes
    arguments["source"] = convert(arguments["source"])
    with pytest.raises(CloudregError, match=message):
        getattr(cloudreg, name)(**arguments)


@pytest.mark.parametrize("n", [0, 2, 3, 100])
@pytest.mark.parametrize("model", ["similarity", "levelled"])
def test_one_problem_gives_what_it_gives_in_a_batch(n, model, rng):
    x, w = rng.normal(size=(n, 3)) + UTM, rng.uniform(1, 2, n)
    y = (2 * (x - UTM) + rng.normal(0, 0.01, x.shape)).astype("f4")
    x[50:60], w[50:60] = np.nan, 0
    alone, batch = (cloudreg.fit(own, y, w, model=model) for own in (x, x[None]))
    assert (alone.status == Status.OK) == (n >= (3 if model == "similarity" else 2))
    for one, many in zip(jax.tree.leaves(alone), jax.tree.leaves(batch), strict=True):
        assert (type(one), one.dtype) == (type(many[0]), many.dtype)
        assert_allclose(one, many[0], rtol=1e-9, atol=1e-9)
