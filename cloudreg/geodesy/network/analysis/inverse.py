"""The part of a sparse matrix's inverse that statistics need, without the rest."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cloudreg_kernels.core.errors import CloudregError

_MOST_ENTRIES = 50_000_000


class BandInverse:
    """Solves a positive definite matrix of blocks, and gives its inverse where it has a block.

    Cuthill and McKee's order gathers the blocks in a band. Cut at the band's width, the matrix is
    block tridiagonal, and Takahashi's recurrence gives the same blocks of its inverse.
    """

    def __init__(self, matrix: sparse.sparray, links: sparse.sparray) -> None:
        """`links` has an entry for each block that will be asked for."""
        self._size = size = matrix.shape[0] // links.shape[0]
        order = reverse_cuthill_mckee(sparse.csr_matrix(links), symmetric_mode=True)
        self._rank = np.argsort(order)
        rows, columns = links.nonzero()
        self._width = max(
            int(np.abs(self._rank[rows] - self._rank[columns]).max()), min(len(order), 16)
        )
        panels, side = -(-len(order) // self._width), self._width * size
        if panels * side * side > _MOST_ENTRIES:
            raise CloudregError("the network is too large for so many stations to share one target")
        self._order = (order[:, None] * size + np.arange(size)).ravel()
        spare = sparse.eye_array(panels * side - len(self._order))
        banded = sparse.block_diag(
            [sparse.csr_array(matrix)[self._order][:, self._order], spare], "csr"
        )

        # A = L D L^T, with the inverses of D's blocks and those of L below its diagonal.
        self._pivots, self._lower = (
            np.empty((panels, side, side)),
            np.zeros((panels - 1, side, side)),
        )
        carried = 0.0
        for k in range(panels):
            strip = banded[k * side : (k + 2) * side, k * side : (k + 1) * side].toarray()
            self._pivots[k] = linalg.cho_solve(
                linalg.cho_factor(strip[:side] - carried), np.eye(side)
            )
            if k + 1 < panels:
                self._lower[k] = strip[side:] @ self._pivots[k]
                carried = self._lower[k] @ strip[side:].T
        self._own, self._below = self._pivots.copy(), np.empty_like(self._lower)
        for k in reversed(range(panels - 1)):
            self._below[k] = -self._own[k + 1] @ self._lower[k]
            self._own[k] -= self._lower[k].T @ self._below[k]

    def blocks(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Blocks (m, size, size) of the inverse, at block rows and columns (m,) that are linked."""
        (a, i), (b, j) = (np.divmod(self._rank[index], self._width) for index in (rows, columns))
        own, below = (
            m.reshape(-1, *(self._width, self._size) * 2) for m in (self._own, self._below)
        )
        found = np.empty((len(a), self._size, self._size))
        found[a == b] = own[a[a == b], i[a == b], :, j[a == b]]
        found[a > b] = below[b[a > b], i[a > b], :, j[a > b]]
        found[a < b] = below[a[a < b], j[a < b], :, i[a < b]].mT
        return found

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The solutions for right-hand sides (n, k)."""
        x = np.zeros((*self._pivots.shape[:2], values.shape[1]))
        flat = x.reshape(-1, values.shape[1])
        flat[: len(values)] = values[self._order]
        for k, lower in enumerate(self._lower):
            x[k + 1] -= lower @ x[k]
        x[:] = self._pivots @ x
        for k in reversed(range(len(self._lower))):
            x[k] -= self._lower[k].T @ x[k + 1]
        return flat[np.argsort(self._order)]
