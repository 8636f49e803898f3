"""Rows that share a key, brought together."""

import numpy as np


def runs_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their int64 keys, and the bounds of each key's run in that order.

    Rows with a negative key are left out. The keys' lowest bits make room for the rows' numbers:
    sorting the two as one is several times as fast as `argsort`.
    """
    bits = len(keys).bit_length()
    both = keys & -1 << bits
    both |= np.arange(len(keys))
    both.sort()
    both = both[np.searchsorted(both, 0) :]
    rows, is_bound = both & (1 << bits) - 1, np.ones(len(both) + 1, bool)
    both >>= bits
    np.not_equal(both[1:], both[:-1], out=is_bound[1:-1])
    return rows, np.flatnonzero(is_bound)
