"""Baarda's tests and reliability, for observations that come as points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cloudreg_kernels.numerics.fisher import f_tail

ALPHA, POWER = 0.001, 0.8
CRITICAL = float(special.ndtri(1 - ALPHA / 2))  # of w: 3.29
NON_CENTRALITY = float((CRITICAL + special.ndtri(POWER)) ** 2)  # 17.075
CLEAR_ODDS = 100.0  # by which one explanation must be likelier than another to rule that out

_ANY_FALSE_ALARM = 0.01  # in a whole adjustment
_UNCHECKED = 1e-7  # a redundancy number that is rounding


@dataclass(frozen=True)
class GlobalTest:
    """The test of whether the residuals are larger than the stated precision allows.

    Attributes:
        squares: The weighted sum of the squared residuals.
        redundancy: Its degrees of freedom.
        stated: Whether there is a stated precision to test against.
    """

    squares: float
    redundancy: int
    stated: bool

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight; NaN without redundancy."""
        return float(np.sqrt(self.squares / self.redundancy)) if self.redundancy > 0 else np.nan

    @property
    def p_value(self) -> float:
        """The chance of so large a sum of squares; NaN if it cannot be tested."""
        testable = self.stated and self.redundancy > 0
        return float(special.chdtrc(self.redundancy, self.squares)) if testable else np.nan

    @property
    def failed(self) -> bool:
        """Whether that chance is under 0.1%."""
        return self.p_value < ALPHA

    @property
    def variance(self) -> float:
        """The variance of unit weight: 1 if the precision was stated, else sigma0 squared."""
        return 1.0 if self.stated else self.sigma0**2


@dataclass(frozen=True, eq=False)
class Quality:
    """Baarda's tests and reliability for m points of d coordinates.

    Arrays are (m, d) unless stated. They hold NaN for what was not measured or cannot be tested.

    Attributes:
        residuals: Observed minus adjusted.
        redundancy: The share of an error that shows in its own residual.
        w: Baarda's test statistic, or Student's where no precision was stated.
        p_value: The chance of so large a w.
        point_test: Shape (m,). The statistic for an error in any direction: chi-square for each
            degree of freedom, or F where no precision was stated.
        point_p_value: Shape (m,). The chance of so large a value.
        errors: The error of that point alone which best explains the residuals.
        degrees: Shape (m,). In how many directions other observations check the point.
        detectable: The least bias that w finds in 80% of cases. It is infinite if unchecked.
        effect: How far that bias would move the adjusted point.
        effect_ratio: The most that it would move any result, in that result's standard deviations.
    """

    residuals: np.ndarray
    redundancy: np.ndarray
    w: np.ndarray
    p_value: np.ndarray
    point_test: np.ndarray
    point_p_value: np.ndarray
    errors: np.ndarray
    degrees: np.ndarray
    detectable: np.ndarray
    effect: np.ndarray
    effect_ratio: np.ndarray

    @property
    def least_p_value(self) -> np.ndarray:
        """For each point, the least p-value of all its tests; 1 where there is none."""
        return np.fmin.reduce(np.c_[self.p_value, self.point_p_value], 1, initial=1)

    @property
    def unchecked(self) -> np.ndarray:
        """For each point, whether an error in some direction would not show at all."""
        return self.degrees < np.isfinite(self.residuals).sum(1)

    @property
    def suspects(self) -> np.ndarray:
        """The rows of the points that fail a test, the worst first."""
        squares = np.fmax.reduce(np.c_[self.w**2, self.point_test * self.degrees], 1, initial=0)
        # Gross errors all have a chance of zero, and the size of the test then decides.
        order = np.lexsort((-squares, np.maximum(self.least_p_value, 1e-250)))
        return order[self.least_p_value[order] < ALPHA]

    @property
    def strict_level(self) -> float:
        """The level at which one sound adjustment in a hundred has any false alarm."""
        tests = np.isfinite(self.p_value).sum() + np.isfinite(self.point_p_value).sum()
        return min(ALPHA, _ANY_FALSE_ALARM / max(int(tests), 1))

    def alike(self, index: int) -> np.ndarray:
        """The rows of other points whose error would explain the residuals as well."""
        squares = np.nan_to_num(self.point_test * self.degrees)
        same = np.abs(squares - squares[index]) <= 1e-3 * squares[index]
        return np.flatnonzero(same & (np.arange(len(same)) != index))


def assess(
    residuals: np.ndarray,
    weighted: np.ndarray,
    cofactors: np.ndarray,
    covariances: np.ndarray,
    weights: np.ndarray,
    *,
    overall: GlobalTest,
    rounding: float = 0.0,
) -> Quality:
    """The tests of each point, from its rows and diagonal blocks of the adjustment's matrices.

    Args:
        residuals: r (m, d), with NaN for what was not measured.
        weighted: P r.
        cofactors: P Q_r P, (m, d, d).
        covariances: P^-1, with zeros for what was not measured or is fixed.
        weights: The diagonal of P, or for a fixed coordinate the weight that others give it.
        rounding: The r^T P r that exact data could leave.
    """
    measured = np.isfinite(residuals)
    root = np.sqrt(np.where(measured & (weights > 0), weights, np.inf))
    shares = cofactors / (root[:, :, None] * root[:, None, :])
    own, pulls = np.diagonal(shares, 0, 1, 2), weighted / root
    own = np.where(own > _UNCHECKED, own, np.nan)
    values, vectors = np.linalg.eigh(shares)
    degrees = (values > _UNCHECKED).sum(1)
    along = np.einsum("mij,mi->mj", vectors, pulls)
    explained = along / np.where(values > _UNCHECKED, values, np.inf)
    gained = np.sum(along * explained, 1)
    count = np.where(degrees > 0, degrees, np.nan)
    f, p_value = _test(pulls**2 / own, np.ones_like(own), overall, rounding)
    point_test, point_p_value = _test(gained, count, overall, rounding)

    shown = covariances @ cofactors
    detectable = np.sqrt(NON_CENTRALITY * overall.variance / own) / root
    kept = np.linalg.norm((np.eye(residuals.shape[1]) - shown) * measured[:, :, None], axis=1)
    ratio = np.sqrt(NON_CENTRALITY * np.maximum(1 / own - 1, 0))
    ratio = np.where(np.diagonal(covariances, 0, 1, 2) > 0, ratio, np.inf)

    def unbounded(figure: np.ndarray) -> np.ndarray:
        return np.where(measured, np.where(np.isnan(own), np.inf, figure), np.nan)

    return Quality(
        residuals=residuals,
        redundancy=np.where(measured, np.diagonal(shown, 0, 1, 2), np.nan),
        w=np.sign(pulls) * np.sqrt(f),
        p_value=p_value,
        point_test=point_test,
        point_p_value=point_p_value,
        errors=np.einsum("mij,mj->mi", vectors, explained) / root,
        degrees=degrees,
        detectable=unbounded(detectable),
        effect=unbounded(kept * detectable),
        effect_ratio=unbounded(ratio),
    )


def studentised(
    gained: np.ndarray, degrees: np.ndarray, overall: GlobalTest, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The F statistic against the variance of the other observations, and its p-value."""
    left = np.where(overall.redundancy > degrees, overall.redundancy - degrees, np.nan)
    rest = np.maximum(overall.squares - gained, max(rounding, 1e-12 * overall.squares, 1e-300))
    f = gained / degrees / (rest / left)
    return f, f_tail(f, degrees, left)


def _test(
    gained: np.ndarray, degrees: np.ndarray, overall: GlobalTest, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    if overall.stated:
        return gained / degrees, special.chdtrc(degrees, gained)
    return studentised(gained, degrees, overall, rounding)


def inverse_where(matrices: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The inverse of each matrix's rows and columns that are `present` (m, d); zeros elsewhere."""
    both = present[:, :, None] & present[:, None, :]
    return np.linalg.inv(np.where(both, matrices, np.eye(present.shape[1]))) * both


def diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])
