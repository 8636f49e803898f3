"""The directions about a scanner, as the cells of a square image.

The sphere is folded onto an octahedron and laid flat: the zenith is the middle of the image, the
horizon a diamond, and the nadir its four corners. Cells are of nearly one size everywhere, so a
tilted scan is served as well as a level one, and finding a cell takes no trigonometry.
"""

import math

import jax.numpy as jnp
import numpy as np

from cloudreg_kernels.core.dtypes import holds_jax
from cloudreg_kernels.core.transforms import AnyArray

SIDE = 512
CELL_ANGLE = math.sqrt(4 * math.pi) / SIDE  # radians: 0.4°


def cell_of(ray: AnyArray, side: AnyArray = SIDE) -> AnyArray:
    """The flat index of each ray's (3, ...) cell in a square image, for NumPy or JAX."""
    xp = jnp if holds_jax(ray) else np
    x, y, z = ray
    unit = 1 / (abs(x) + abs(y) + abs(z) + 1e-30)

    def place(own: AnyArray, other: AnyArray) -> AnyArray:
        folded = xp.where(z < 0, xp.copysign(1 - abs(other) * unit, own), own * unit)
        return xp.clip(((folded + 1) * (side / 2)).astype(xp.int32), 0, side - 1)

    return place(x, y) * side + place(y, x)
