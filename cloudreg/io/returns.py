"""The one rule for what is no point: a beam that had no return, however a file marks it.

That is a coordinate that is not finite, a huge one such as the largest float, or one of a heap at
0 0 0 in the scanner's own frame. A point or two at the origin are real.
"""

from collections.abc import Callable, Iterable

import numpy as np

from cloudreg.io.cloud import is_valid

_HEAP = 3  # points


class NoReturns:
    """Marks them in the runs of one scan.

    Args:
        every: Reads all the scan's points as they are stored, which is needed only if a run has
            too few zeros to tell. None for a mesh or a list of named points, whose zeros are real.
        always: Whether the format says that every zero is one.
    """

    def __init__(
        self, every: Callable[[], Iterable[np.ndarray]] | None, always: bool = False
    ) -> None:
        self._every, self._has_heap = every, always or (None if every else False)
        self.count = 0  # of those that were marked, and were not NaN already

    def marked(self, points: np.ndarray) -> np.ndarray:
        """The points, with NaN for each that is none."""
        rows, valid = self.of_heap(_zeros(points)), is_valid(points)
        if isinstance(valid, np.ndarray):
            huge = np.flatnonzero(~valid)
            huge = huge[~np.isnan(points[huge]).any(1)]
            rows, self.count = np.r_[rows, huge], self.count + len(huge)
        if len(rows):
            points = points.copy()
            points[rows] = np.nan
        return points

    def of_heap(self, zeros: np.ndarray) -> np.ndarray:
        """These rows of zeros if the scan has a heap of them, and otherwise none."""
        if self._every and self._has_heap is None and len(zeros):
            self._has_heap = len(zeros) >= _HEAP or (
                sum(len(_zeros(run)) for run in self._every()) >= _HEAP
            )
        self.count += len(zeros) if self._has_heap else 0
        return zeros if self._has_heap else zeros[:0]

    @property
    def notes(self) -> list[str]:
        """For a file that was moved within its format."""
        return [f"{self.count:,} beams with no return are kept as such"] if self.count else []


def _zeros(points: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(points[:, 0] == 0)
    return rows[~points[rows].any(1)]
