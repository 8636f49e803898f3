"""The statistics of one error vector over the trials, each with its own standard error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.montecarlo.tally import Sums, bin_edges


@dataclass(frozen=True, eq=False)
class Spread:
    """The statistics of an error vector of d components, over the trials whose status was OK.

    An error is the estimate less the truth.

    Attributes:
        predicted_covariance: Shape (..., d, d), from first-order theory; NaN where there is none.
    """

    predicted_covariance: np.ndarray
    _sums: Sums
    _widths: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        """The mean error, shape (..., d)."""
        return self._moments()[0]

    @property
    def bias_error(self) -> np.ndarray:
        """The standard error of `bias`."""
        return np.sqrt(np.abs(np.diagonal(self.covariance, 0, -2, -1)) / self._count()[..., None])

    @property
    def covariance(self) -> np.ndarray:
        """The covariance (..., d, d) of the errors about their mean."""
        count = self._count()[..., None, None]
        return self._moments()[1] * count / np.where(count > 1, count - 1, np.nan)

    @property
    def covariance_error(self) -> np.ndarray:
        """The standard error of `covariance`. It holds for errors that are not normal too."""
        _, second, fourth = self._moments()
        return np.sqrt(np.maximum(fourth - second**2, 0) / self._count()[..., None, None])

    @property
    def coverage(self) -> np.ndarray:
        """The share of the trials within the 95% ellipsoid of `predicted_covariance`."""
        noisy = np.nan_to_num(self.predicted_covariance).any((-2, -1))
        return np.where(noisy, self._sums.inside / self._count(), np.nan)[()]

    @property
    def coverage_error(self) -> np.ndarray:
        """The standard error of `coverage`."""
        return np.sqrt(self.coverage * (1 - self.coverage) / self._count())

    def quantiles(self, share: float) -> np.ndarray:
        """For each component (..., d), the value that this share of the errors is below."""
        return self._quantiles(share)[..., :-1]

    def quantiles_error(self, share: float) -> np.ndarray:
        """The standard error of `quantiles`."""
        return self._quantiles_error(share)[..., :-1]

    def distance(self, share: float) -> np.ndarray:
        """The length (...,) that this share of the position's errors is within."""
        return self._quantiles(share)[..., -1][()]

    def distance_error(self, share: float) -> np.ndarray:
        """The standard error of `distance`."""
        return self._quantiles_error(share)[..., -1][()]

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts (..., d, bins) and edges (..., d, bins + 1). The outer bins hold all beyond."""
        return self._sums.histogram[..., :-1, :], self._widths[..., :-1, None] * bin_edges()

    def _count(self) -> np.ndarray:
        count = self._sums.products[..., 0, 0]
        return np.where(count > 0, count, np.nan)

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean m, and the means of a b and of a^2 b^2 for components a, b of e - m."""
        d = self.predicted_covariance.shape[-1]
        raw = self._sums.products / self._count()[..., None, None]
        first, squared = slice(1, d + 1), slice(d + 1, None)
        mean, products, third = raw[..., 0, first], raw[..., first, first], raw[..., squared, first]
        a, b = mean[..., :, None], mean[..., None, :]
        mixed = b * b * raw[..., squared, :1] - 2 * b * third
        fourth = raw[..., squared, squared] + mixed + mixed.mT + a * b * (4 * products - 3 * a * b)
        return mean, products - a * b, fourth

    def _quantiles(self, share: Any) -> np.ndarray:
        """Quantiles from the histogram: interpolated within a bin, and infinite in an outer one."""
        if not np.all((np.asarray(share) >= 0) & (np.asarray(share) <= 1)):
            raise CloudregError(f"a quantile's share must be from 0 to 1; got {share!r}")
        counts, edges = self._sums.histogram, bin_edges()
        below = counts.cumsum(-1)
        rank = np.maximum(share * self._count(), 1e-9)[..., None, None]
        bins = np.argmax(below >= rank, -1)[..., None]
        within, upto = (np.take_along_axis(a, bins, -1) for a in (counts, below))
        value = edges[bins + 1] - (upto - rank) / np.maximum(within, 1) * np.diff(edges)[bins]
        value = value * np.where((bins == 0) | (bins == len(edges) - 2), np.inf, 1)
        moved = np.diagonal(self._sums.products, 0, -2, -1)[..., 1 : counts.shape[-2]] != 0
        moved = np.concatenate([moved, moved[..., :3].any(-1, keepdims=True)], -1)
        return np.where(moved, value[..., 0] * self._widths, 0 * rank[..., 0])

    def _quantiles_error(self, share: float) -> np.ndarray:
        """Half the span between the quantiles one binomial deviation to either side."""
        self._quantiles(share)
        step = np.nan_to_num(np.sqrt(share * (1 - share) / self._count()))
        low, high = (self._quantiles(np.clip(share + sign * step, 0, 1)) for sign in (-1, 1))
        with np.errstate(invalid="ignore"):
            return (high - low) / 2
