"""What every batched result shares: a shape, a length and an index."""

from collections.abc import Iterator, Sequence
from types import EllipsisType
from typing import Self

import jax
import numpy as np

Index = int | slice | EllipsisType | Sequence[int] | np.ndarray | jax.Array | None


class Batched:
    """A pytree whose leaves all begin with the axes of its batch."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""
        return np.shape(vars(self)["status"])

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        """Some of a batch. The index is as for an array of the batch's shape."""
        batch, axes = index if isinstance(index, tuple) else (index,), len(self.shape)
        np.broadcast_to(0, self.shape)[*map(_as_plain, batch)]  # JAX would not refuse it
        return jax.tree.map(lambda x: x[*batch, *[slice(None)] * (x.ndim - axes)], self._whole())

    def __len__(self) -> int:
        """The length of the first batch axis."""
        if not self.shape:
            raise TypeError(f"a single {type(self).__name__} has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        """Along the first batch axis."""
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        """Always true, so that `if result:` does not ask for its length."""
        return True

    def _whole(self) -> Self:
        """The same, with all the batch's axes on every leaf."""
        return self


def _as_plain(index: Index) -> Index:
    return 0 if isinstance(index, jax.core.Tracer) else index
