"""Traced kernels that are kept between processes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudreg.batch import traces
from cloudreg.batch.device import in_float64
from cloudreg_kernels.scans.targets.cubes import cube_keys
from tests.support import python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    monkeypatch.setattr(traces, "_ready", {})
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_kept_trace_is_used_again_and_a_damaged_one_is_replaced(folder, monkeypatch, rng):
    arguments = rng.random((3, 50), np.float32), np.float32(0), np.float32(0.1)
    exports, exported = [], traces._exported
    monkeypatch.setattr(traces, "_exported", lambda *x: exports.append(1) or exported(*x))
    for is_damaged, expected in ((False, 1), (False, 1), (True, 2), (False, 2)):
        if is_damaged:
            [path] = folder.glob("trace-*")
            path.write_bytes(path.read_bytes()[:-9])
        traces._ready.clear()
        assert_array_equal(in_float64(cube_keys, *arguments), cube_keys(*arguments))
        assert len(exports) == expected
    assert len(in_float64(cube_keys, arguments[0][:, :7], *arguments[1:])[0]) == 7


@pytest.mark.parametrize("option", ["xla_cpu_use_fusion_emitters", "xla_cpu_dropped_long_ago"])
def test_a_kernel_gives_the_same_whether_or_not_xla_knows_the_option(option, monkeypatch, rng):
    monkeypatch.setattr(traces, "_ready", {})
    monkeypatch.setattr(traces, "CPU_OPTIONS", {"cube_keys": (option, False)})
    arguments = rng.random((3, 50), np.float32), np.float32(0), np.float32(0.125)
    assert_array_equal(in_float64(cube_keys, *arguments), cube_keys(*arguments))


SIDE_BY_SIDE = """
import numpy as np
from cloudreg.batch.device import each_in_float64, in_float64
from cloudreg_kernels.scans.plans import BEARINGS, Plan, best_shifts

wall, ones = np.linspace(-1j, 1j, 99, dtype="c8"), np.ones(99, "c8")
plans = [Plan(wall + x, ones, np.zeros(BEARINGS, "f4"), np.True_) for x in (0, 2)]

def best(_):
    scores, shifts = in_float64(best_shifts, *plans, ones[:4], np.float32(0.125), ones.real[:3])
    return complex(shifts.ravel()[scores.argmax()])

print(*set(each_in_float64(best, range(100), threads=32)))
"""


def test_plans_that_are_correlated_side_by_side_do_not_wait_on_each_other():
    run = python(SIDE_BY_SIDE, timeout=300)  # a process, since one that hangs can be ended
    assert run.returncode == 0, run.stderr
    assert complex(run.stdout) == 2
