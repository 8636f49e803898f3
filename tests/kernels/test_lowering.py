"""What the kernels ask of a GPU, which a machine without one can still read."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cloudreg_kernels import fit, fit_conformal, ransac, refine
from cloudreg_kernels.scans.targets import checkerboards, spheres

POINTS = jax.ShapeDtypeStruct((16, 8, 3), jnp.float32)


def for_cuda(function):
    def leaves(x, y):
        return jax.tree.leaves(function(x, y))

    return jax.export.export(jax.jit(leaves), platforms=("cuda",))(POINTS, POINTS).mlir_module()


def test_the_tuned_fit_has_no_library_call_and_no_loop():
    assert "cusolver" in for_cuda(partial(fit, method="umeyama"))
    assert not re.search(r"custom_call|stablehlo\.while", for_cuda(fit))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: fit(x, y, method="umeyama").transform.inverse().apply(y),
        lambda x, y: ransac(x, y, threshold=0.1).transform.apply(x),
        partial(refine, loss="huber", source_sigma=0.1, initial=jnp.eye(4)),
        fit_conformal,
    ],
    ids=["fit", "ransac", "refine", "fit_conformal"],
)
def test_every_product_asks_for_full_precision_and_nothing_calls_the_host(function):
    program = for_cuda(function)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST" in line for line in products)
    assert not re.search(r"@\w*callback|stablehlo\.(send|outfeed)", program)


@pytest.mark.parametrize(
    ("kernel", "shapes"),
    [
        (spheres.fit_spheres, [(4, 3, 64), (4, 64), (4, 3)]),
        (checkerboards.find_corners, [(4, 3, 64), (4, 64), (4, 64), (4, 3)]),
        (
            checkerboards.fit_boards,
            [(4, 3, 64), (4, 64), (4, 64), (4, 3), (4, 3), (4,), (4, 3), (4,)],
        ),
    ],
)
def test_the_target_fits_need_no_library_and_no_host(kernel, shapes):
    leaves = jax.jit(lambda *arrays: jax.tree.leaves(kernel(*arrays)))
    arrays = (np.ones(shape, "f4") for shape in shapes)
    program = jax.export.export(leaves, platforms=("cuda",))(*arrays).mlir_module()
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", program))
    assert "custom_call" not in program
