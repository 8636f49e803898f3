"""The papers' other functions, over batches of JAX arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.classical import baetsle, horn, minimal_control, schut
from cloudreg_kernels.classical.pair import determinant
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.status import has_transform
from cloudreg_kernels.least_squares import adjustment


def fit_by(one: Callable[..., Fit], options: tuple[int, ...] = (), **inputs: Any) -> Fit:
    """`one(source, target, weights, *options)` for each problem."""
    return _fit_by(problems.checked(inputs), one, options)


@partial(jax.jit, static_argnums=(1, 2))
def _fit_by(inputs: problems.Inputs, one: Callable[..., Fit], options: tuple[int, ...]) -> Fit:
    def checked(problem: problems.Inputs) -> Fit:
        found = one(problem["source"], problem["target"], problem["weights"], *options)
        return adjustment.blank_failures(found, has_transform(found.status))

    return adjustment.each_problem(jax.vmap(checked), inputs)


def minimal(source: Array, target: Array, _: Array) -> Fit:
    return minimal_control.two_points_and_height(source, target)


@partial(jax.jit, static_argnames="form")
def from_matrices(matrices: Array, form: str) -> Array:
    """A function of each 3x3 matrix, and NaN where it has none."""

    def one(m: Array) -> Array:
        if form in ("oswal-1", "oswal-2"):
            result, regular = schut.oswal_matrix(m, int(form[-1])), determinant(m) != 0
        elif form == "blais":
            result, regular = schut.blais_matrix(m)
        else:  # the nearest reflection is minus the nearest rotation to -M
            sign = jnp.where((determinant(m) < 0) & (form == "orthonormal"), -1, 1).astype(m.dtype)
            result, regular = horn.nearest_rotation(sign * m)
            result = sign * result
        return jnp.where(regular, result, jnp.nan)

    return jnp.vectorize(one, signature="(3,3)->(3,3)")(matrices)


@jax.jit
def criteria(strips: baetsle.Strip) -> baetsle.Criteria:
    """For strips whose parts all have the same leading axes."""

    def each(strip: baetsle.Strip) -> baetsle.Criteria:
        found = baetsle.criteria(strip)
        return adjustment.blank_failures(found, has_transform(found.status))

    for _ in strips.scales.shape[:-1]:
        each = jax.vmap(each)
    return each(strips)
