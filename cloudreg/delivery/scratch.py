"""Arrays that wait on the disk, so that memory does not grow with the job."""

from typing import IO, NamedTuple

import numpy as np


class Stored(NamedTuple):
    file: IO[bytes]
    start: int
    dtype: np.dtype
    size: int

    def read(self, first: int = 0, end: int | None = None) -> np.ndarray:
        rows = np.empty((self.size if end is None else end) - first, self.dtype)
        self.file.seek(self.start + first * self.dtype.itemsize)
        self.file.readinto(rows.view(np.uint8))  # type: ignore[attr-defined]
        return rows


def stored(file: IO[bytes], rows: np.ndarray) -> Stored:
    """Put a contiguous array of one axis at the file's end."""
    start = file.seek(0, 2)
    file.write(rows.view(np.uint8).data)
    return Stored(file, start, rows.dtype, len(rows))
