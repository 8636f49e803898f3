"""The CPU's way to compute a formula in one loop, against the plain formula that a GPU gets."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudreg_kernels.closed_form.rotations import horn
from cloudreg_kernels.numerics.fusion import as_reduction, in_one_loop


def more_outputs_than_inputs(a, b):
    return [a * b + 1, jnp.sqrt(a), a / b, (a > b).astype(jnp.int32)]


@pytest.mark.parametrize("shape", [(), (1,), (3, 5), (100_003,)])
def test_the_reduction_gives_the_plain_formula(shape, rng, x64):
    a, b = rng.normal(size=(2, *shape))  # the roots of the negative ones are NaN
    found = jax.jit(partial(as_reduction, more_outputs_than_inputs))(a, b)
    for ours, plain in zip(found, more_outputs_than_inputs(jnp.asarray(a), jnp.asarray(b))):
        assert ours.dtype == plain.dtype
        assert_allclose(ours, plain, rtol=5e-16, atol=1e-15)  # a * b + 1 may be rounded once


def test_the_best_rotation_is_the_same_either_way(rng, x64):
    m = [list(row) for row in rng.normal(size=(3, 3, 1000)) / 10]
    ours, plain = (jax.tree.leaves(jax.jit(f)(m)) for f in (partial(as_reduction, horn), horn))
    assert_allclose(ours, plain, rtol=0, atol=1e-12)


def test_only_a_cpu_gets_the_reduction():
    def reduces(platform):
        function = jax.jit(partial(in_one_loop, more_outputs_than_inputs))
        exported = jax.export.export(function, platforms=(platform,))(*np.ones((2, 9), "f4"))
        return bool(re.search(r"stablehlo\.reduce", exported.mlir_module()))

    assert_array_equal([reduces("cpu"), reduces("cuda"), reduces("tpu")], [True, False, False])
