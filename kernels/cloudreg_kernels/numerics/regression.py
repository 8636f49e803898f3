"""Linear least squares for one problem, column by column, without LAPACK."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.core.transforms import matmul


class Regression(NamedTuple):
    coefficients: Array  # (k,); zero for a column that adds nothing to those before it
    independent: Array  # (k,), bool
    gained: Array  # (k,), the sum of squares that each column explains beyond those before it
    residuals: Array  # (m,)


def regress(columns: Array, values: Array) -> Regression:
    """Fit values (m,) by columns (k, m), real or complex, by modified Gram-Schmidt."""
    k, eps = len(columns), float(jnp.finfo(values.dtype).eps)
    lengths = lax.stop_gradient(_squares(columns))
    floors = eps**0.9 * (lengths + jnp.mean(lengths))
    # Each row carries its own make-up from the columns. The last is the values, less their fit.
    rows = jnp.concatenate([columns, values[None]])
    make_up = jnp.eye(k + 1, k, dtype=values.dtype)

    def step(state: tuple[Array, Array], j: Array) -> tuple[Any, Any]:
        rows, make_up = state
        square = _squares(rows[j])
        independent = square > floors[j]
        inverse = jnp.where(independent, 1 / jnp.where(independent, square, 1), 0)
        shares = matmul(rows, rows[j].conj()) * inverse.astype(rows.dtype)
        shares = jnp.where(jnp.arange(k + 1) > j, shares, 0)[:, None]
        gained = _squares(shares[k]) * square
        return (rows - shares * rows[j], make_up - shares * make_up[j]), (independent, gained)

    (rows, make_up), (independent, gained) = lax.scan(step, (rows, make_up), jnp.arange(k))
    return Regression(-make_up[k], independent, gained, rows[k])


def _squares(a: Array) -> Array:
    return jnp.sum((a * a.conj()).real, -1)
