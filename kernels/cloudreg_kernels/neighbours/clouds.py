"""`nearest` and `normals`, for batches of clouds."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core import problems, vec3
from cloudreg_kernels.core.batching import Budget, map_tiles, nan_unless, tile_size
from cloudreg_kernels.core.errors import check_count
from cloudreg_kernels.core.problems import M, N
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.sharding import on_own_devices
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax
from cloudreg_kernels.neighbours.planes import Planes, planes_through
from cloudreg_kernels.neighbours.search import search
from cloudreg_kernels.neighbours.tree import Tree, planted
from cloudreg_kernels.numerics.rows import rows_of

NEAREST: problems.Cores = {"query": (N, 3), "points": (M, 3), "weights": (M,), "max_distance": ()}
NORMALS: problems.Cores = {"points": (M, 3), "weights": (M,), "viewpoint": (3,)}
MOST_NEIGHBOURS = 4096  # a query's time grows as their square
_PLANES = Budget(bytes_a_point=64, points=1 << 16)  # a point being a neighbour


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Neighbours(Batched):
    """The result of `nearest`. It unpacks as `indices, distances`.

    Attributes:
        indices: Shape (..., m, k), as int32, from the nearest; -1 where there is none.
        distances: The same shape; infinity where there is none.
    """

    indices: NumpyOrJax = field(metadata=problems.PER_POINT)
    distances: NumpyOrJax = field(metadata=problems.PER_POINT)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""
        return self.indices.shape[:-2]

    def __iter__(self) -> Any:
        return iter((self.indices, self.distances))


def nearest(
    query: ArrayLike,
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    k: int = 1,
    max_distance: ArrayLike = np.inf,
) -> Neighbours:
    """`cloudreg.nearest` without the NumPy layer: it computes in the dtype of its input."""
    inputs = nearest_inputs(query, points, weights, k, max_distance)
    return _nearest(problems.checked(inputs, NEAREST), int(k))


def nearest_inputs(query: Any, points: Any, weights: Any, k: int, reach: Any) -> problems.Inputs:
    check_count("k", k, 1, MOST_NEIGHBOURS)
    problems.check_range("max_distance", reach, may_be_infinite=True)
    return problems.given(query=query, points=points, weights=weights, max_distance=reach)


def normals(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    k: int = 20,
    viewpoint: ArrayLike | None = None,
) -> NumpyOrJax:
    """`cloudreg.normals` without the NumPy layer: it computes in the dtype of its input."""
    inputs = normals_inputs(points, weights, k, viewpoint)
    return _normals(problems.checked(inputs, NORMALS), int(k))


def normals_inputs(points: Any, weights: Any, k: int, viewpoint: Any) -> problems.Inputs:
    check_count("k", k, 3, MOST_NEIGHBOURS)
    return problems.given(points=points, weights=weights, viewpoint=viewpoint)


def local_planes(tree: Tree, points: Array, rows: Array, k: int) -> Planes:
    """The planes through the k nearest of some of the tree's own points.

    Args:
        points: (c, size, 3), all of them in its order, and finite.
        rows: Those that are wanted, in any shape.
    """
    flat = points.reshape(-1, 3)

    def of_tile(rows: Array) -> Planes:
        found = search(tree, rows // points.shape[1], tree.points_at(rows), jnp.inf, k)
        offsets = rows_of(flat, jnp.maximum(found, 0)) - rows_of(flat, rows)[:, None]
        return planes_through(vec3.split(offsets), found >= 0)

    found = map_tiles(of_tile, rows.ravel(), tile_size(_PLANES, k))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.shape), found)


def in_order(values: Array, rows: Array) -> Array:
    """Values (c, n, ...) in the order (c, size) of a tree, with zeros for its padding."""
    taken = jax.vmap(rows_of)(values, jnp.maximum(rows, 0))
    return jnp.where((rows >= 0).reshape(*rows.shape, *[1] * (values.ndim - 2)), taken, 0)


def every_row(rows: Array) -> Array:
    return jnp.arange(rows.size, dtype=jnp.int32).reshape(rows.shape)


def _planted(inputs: problems.Inputs, cores: problems.Cores) -> tuple[Tree, Array, Array, Array]:
    """The tree of the distinct clouds, its order, the points in that, and each problem's cloud."""
    clouds, which = problems.distinct(inputs, ("points", "weights"), cores)
    tree, rows = planted(clouds["points"], clouds["weights"] > 0)
    return tree, rows, in_order(clouds["points"], rows), which


@partial(jax.jit, static_argnums=1)
def _nearest(inputs: problems.Inputs, k: int) -> Neighbours:
    def local(inputs: problems.Inputs) -> Neighbours:
        tree, rows, points, which = _planted(inputs, NEAREST)
        shape = (*which.shape, inputs["query"].shape[-2])
        queries = jnp.broadcast_to(inputs["query"], (*shape, 3)).reshape(-1, 3)
        each = (jnp.broadcast_to(x[..., None], shape) for x in (which, inputs["max_distance"]))
        clouds, reach = map(jnp.ravel, each)
        found = search(tree, clouds, queries, reach, k)
        safe, is_there = jnp.maximum(found, 0), found >= 0
        gaps = rows_of(points.reshape(-1, 3), safe) - queries[:, None]
        lengths = vec3.safe_sqrt(vec3.squared_lengths(jnp.where(is_there[..., None], gaps, 0)))
        return Neighbours(
            jnp.where(is_there, rows_of(rows.ravel(), safe), -1).reshape(*shape, k),
            jnp.where(is_there, lengths, jnp.inf).reshape(*shape, k),
        )

    return on_own_devices(local, inputs, NEAREST)


@partial(jax.jit, static_argnums=1)
def _normals(inputs: problems.Inputs, k: int) -> Array:
    def local(inputs: problems.Inputs) -> Array:
        tree, rows, points, which = _planted(inputs, NORMALS)
        found, n = vec3.join(local_planes(tree, points, every_row(rows), k).normal), rows.shape[1]
        places = jnp.where(rows >= 0, rows, n)
        found = jax.vmap(lambda x, at: (0 * x).at[at].set(x, mode="drop"))(found, places)
        found = rows_of(found, which)[..., : inputs["points"].shape[-2], :]
        if "viewpoint" in inputs:
            towards = inputs["viewpoint"][..., None, :] - inputs["points"]
            found = jnp.where(jnp.sum(found * towards, -1, keepdims=True) < 0, -found, found)
        return nan_unless(vec3.squared_lengths(found) > 0, found)

    return on_own_devices(local, inputs, NORMALS)
