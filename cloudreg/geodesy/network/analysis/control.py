"""Each control point against the rest of the control, whatever its stated precision.

A few points hide a blunder in their own variance component, and a cautious standard deviation
hides one too. So the scatter of the others is the measure, by Fisher's test. It is never taken
to be less than the survey's own allows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network.analysis.components import Components, Tests
from cloudreg.geodesy.network.analysis.statistics import Statistics
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.quality import ALPHA, CLEAR_ODDS, CRITICAL
from cloudreg_kernels.numerics.fisher import f_tail

_MANY = 6.0  # times the survey's precision
_FEW = 5  # points, each of which is tested at ALPHA; more share that many false alarms


@dataclass(frozen=True, eq=False)
class ControlScatter:
    """Variances are in terms of the control's present weights."""

    found: Statistics
    tests: Tests
    components: Components

    @property
    def redundancy(self) -> float:
        return float(self.tests.redundancy[self._rows].sum())

    @property
    def variance(self) -> float:
        """That of all the points."""
        return float(self._variance(self.tests.squares[self._rows].sum(), self.redundancy))

    def suspect(self) -> int | None:
        """The row in `Tests` of a point that stands out."""
        if not len(self._rows):
            return None
        _, point = np.unravel_index(self._p_values.argmin(), self._p_values.shape)
        stands_out = self._p_values.min() < ALPHA * min(_FEW / len(self._rows), 1)
        return int(self._rows[point]) if stands_out else None

    def alike(self, row: int) -> np.ndarray:
        """The rows of other points whose error would explain the residuals nearly as well."""
        point = int(np.flatnonzero(self._rows == row)[0])
        kind = int(self._p_values[:, point].argmin())
        gained, rest, left = (own[kind] for own in self._hypotheses)
        log_odds = left[point] / 2 * np.log(rest / rest[point])
        if self._is_stated:
            log_odds = np.maximum(log_odds, (gained[point] - gained) / 2 / max(rest[point], 1))
        return self._rows[(log_odds < np.log(CLEAR_ODDS)) & (self._rows != row)]

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.flatnonzero(self.tests.kinds == CONTROL)

    @property
    def _is_stated(self) -> bool:
        return self.components.kinds[CONTROL].is_stated

    @cached_property
    def _degrees(self) -> np.ndarray:
        """(2, points): those of an error in any direction, and of one in a single coordinate."""
        whole = np.maximum(self.tests.degrees[self._rows], 1.0)
        return np.array([whole, np.ones_like(whole)])

    @cached_property
    def _hypotheses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each such error: the squares that it explains; the rest's variance and degrees."""
        single = np.nan_to_num(self.found.quality.w[self._rows] ** 2).max(1)
        gained = np.array([self.tests.gained[self._rows], single])
        left = np.maximum(self.redundancy - self._degrees, 0)
        return gained, self._variance(self.tests.squares[self._rows].sum() - gained, left), left

    @cached_property
    def _p_values(self) -> np.ndarray:
        gained, rest, left = self._hypotheses
        p_values = f_tail(gained / self._degrees / rest, self._degrees, np.maximum(left, 1))
        quality, own = self.found.quality, self.components.kinds[CONTROL]
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.abs(quality.w[self._rows]) / np.sqrt(quality.redundancy[self._rows])
        # An error within a point's own standard deviations, or near the survey's, is none.
        harmless = max(CRITICAL * own.is_stated, _MANY * min(self._least, 1))
        counts = (left > 0.5) & (np.nan_to_num(sizes).max(1) > harmless)
        # Gross errors all have a chance of zero, and the size of the test then decides.
        return np.where(counts, p_values + 1e-200 / (1 + gained), 1)

    def _variance(self, squares: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
        # Several stations see a target, so it is known better than any of them knows it.
        return np.maximum(squares / np.maximum(degrees, 0.5), min(self._least / 2, 1) ** 2)

    @property
    def _least(self) -> float:
        return self.components.kinds[CONTROL].least / self.components.values[CONTROL]
