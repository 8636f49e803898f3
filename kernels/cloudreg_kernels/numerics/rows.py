"""Reading rows of a table."""

from jax import Array


def rows_of(table: Array, rows: Array) -> Array:
    """Rows that are known to be in range, which spares the checks."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
