"""The local plane at each point."""

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.closed_form.moments import Moments, unstored_moments
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import nan_unless
from cloudreg_kernels.numerics.eigen import smallest_eigenvector
from cloudreg_kernels.numerics.fusion import in_one_loop

_FEWEST_NEIGHBOURS = 5
_NARROWEST = 0.02  # the second eigenvalue's share of the trace; below it, the points are a line


@jax.jit
def local_planes(points: Array, neighbours: Array) -> tuple[Array, Array]:
    """Least-squares planes through neighbourhoods (m, k) of points (n, 3).

    Returns:
        Unit normals (m, 3) of arbitrary sign, and the RMS distances (m,) from the planes. Both
        are NaN where the neighbours define no plane.
    """
    patches = points[neighbours]
    weights = (neighbours >= 0).astype(points.dtype)
    normal, roughness = in_one_loop(_plane, unstored_moments(patches, patches, weights))
    return vec3.join(normal), roughness


def _plane(sums: Moments) -> tuple[vec3.Vec, Array]:
    scatter = [[entry / sums.source_spread for entry in row] for row in sums.cross]
    normal = smallest_eigenvector(scatter)
    flatness = jnp.maximum(vec3.dot(normal, vec3.times(scatter, normal)), 0)
    minors = vec3.cofactors(scatter)
    breadth = minors[0][0] + minors[1][1] + minors[2][2]  # about the second eigenvalue, if small
    defined = (sums.count >= _FEWEST_NEIGHBOURS) & (breadth > _NARROWEST)
    roughness = jnp.sqrt(flatness * sums.source_spread * sums.count / (sums.count - 3))
    return nan_unless(defined, (normal, roughness))
