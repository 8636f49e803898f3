"""A batch on four devices gives what it gives on one, and no device sees another's problems."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

from cloudreg import icp, nearest, normals
from cloudreg.timing.clouds import ground
from cloudreg_kernels import fit, fit_conformal, ransac, refine
from cloudreg_kernels.closed_form.fitting import METHODS

SOLVERS = {
    "fit": fit,
    "ransac": partial(ransac, threshold=0.01),
    "refine": partial(refine, loss="huber"),
    "fit_conformal": fit_conformal,
}
WAYS = ("automatic", "set_mesh", "shard_map")
SCALES = np.arange(1, 9, dtype="f4")
SOURCE = np.random.default_rng(0).normal(size=(8, 12, 3)).astype("f4")
TARGET = SCALES[:, None, None] * SOURCE[..., [1, 2, 0]] + 1


@pytest.fixture(scope="module")
def on_four():
    """Runs a function in a process that has four devices, which only a new one can have."""
    with (
        pytest.MonkeyPatch.context() as patch,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        patch.setenv("JAX_NUM_CPU_DEVICES", "4")
        assert pool.submit(jax.device_count, "cpu").result() == 4
        patch.undo()
        yield lambda *job: pool.submit(*job).result()


def sharded(way, function, arrays, specs, sizes=(4,), is_run=True):
    """The result, the rows of it that one device holds, and what the devices exchange."""
    kind = AxisType.Auto if way == "automatic" else AxisType.Explicit
    mesh = jax.make_mesh(sizes, ("a", "b")[: len(sizes)], (kind,) * len(sizes))
    specs = tuple(jax.P(*spec) for spec in specs)
    arrays = [jax.device_put(x, jax.NamedSharding(mesh, spec)) for x, spec in zip(arrays, specs)]
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[-1])
    with jax.set_mesh(mesh) if way == "set_mesh" else nullcontext():
        lowered = jax.jit(function).lower(*arrays)
        if not is_run:
            return lowered.out_info.shape
        program = lowered.compile()
        result = program(*arrays)
    talk = re.findall(r" (all-\w+|collective-\w+)[\w-]*\(", program.as_text())
    return np.asarray(result), len(result.addressable_shards[0].data), set(talk)


def scales(solver, *arrays):
    return solver(*arrays).transform.scale


def slopes(solver, source, target):
    return jax.grad(lambda own: scales(solver, source, own).sum())(target)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_device_solves_its_own_problems(on_four, solver, way):
    function = partial(scales, SOLVERS[solver])
    found, rows, talk = on_four(sharded, way, function, (SOURCE, TARGET), ["a", "a"])
    assert_allclose(found, SCALES, rtol=1e-5)
    assert rows == 2 and not talk


@pytest.mark.parametrize(
    ("solver", "way"),
    [*(("fit", way) for way in WAYS), ("refine", "shard_map"), ("ransac", "set_mesh")],
)
def test_a_gradient_stays_on_its_device_too(on_four, solver, way):
    """The scale is sum(y . R x) / sum(x . x), about the centroids."""
    function = partial(slopes, SOLVERS[solver])
    found, rows, talk = on_four(sharded, way, function, (SOURCE, TARGET), ["a", "a"])
    x = SOURCE - SOURCE.mean(1, keepdims=True)
    assert_allclose(found, x[..., [1, 2, 0]] / np.sum(x * x, (1, 2), keepdims=True), atol=1e-5)
    assert rows == 2 and not talk


@pytest.mark.parametrize("way", WAYS)
def test_one_source_serves_a_batch_on_two_axes_of_devices(on_four, way):
    arrays = SOURCE[0], SCALES.reshape(2, 4, 1, 1) * SOURCE[0]
    found, rows, _ = on_four(sharded, way, partial(scales, fit), arrays, ["", "ab"], (2, 2))
    assert_allclose(found, SCALES.reshape(2, 4), rtol=1e-5)
    assert rows == 1 or way == "automatic"


@pytest.mark.parametrize("way", WAYS[:2])
def test_the_points_of_one_problem_may_lie_on_several_devices(on_four, way):
    function = partial(scales, fit)
    found, *_ = on_four(sharded, way, function, (SOURCE[:3], TARGET[:3]), [(None, "a")] * 2)
    assert_allclose(found, SCALES[:3], rtol=1e-5)


def of_clouds(target, source):
    found = icp(source, target, target_normals=normals(target, k=5))
    return found.transform.translation[:, 0] + nearest(
        found.transform.apply(source), target
    ).distances.max((1, 2))


@pytest.mark.parametrize("way", WAYS)
def test_each_device_matches_its_own_clouds_with_one_model(on_four, way):
    model = ground(np.random.default_rng(0), 128)[0].astype("f4")
    arrays = model, model[:64] - SCALES[:, None, None] / 100
    found, rows, talk = on_four(sharded, way, of_clouds, arrays, ["", "a"])
    assert_allclose(found, SCALES / 100, atol=1e-4)
    assert rows == 2 and not talk


def test_every_method_of_fit_can_be_traced_in_shard_map(on_four):
    for method in METHODS:
        function, arrays = partial(scales, partial(fit, method=method)), (SOURCE[:, :3],) * 2
        assert on_four(sharded, "shard_map", function, arrays, ["a", "a"], (4,), False) == (8,)
