"""Whether check points miss by more than the precision of the result allows."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from cloudreg.geodesy.quality import ALPHA, CRITICAL
from cloudreg.io.names import listing
from cloudreg_kernels.numerics.fisher import f_tail

_MANY = 10.0  # standard deviations, which are too many however poorly those are known


class Check(NamedTuple):
    misfit: np.ndarray  # (3,), with NaN for a coordinate that is not known
    cofactors: np.ndarray  # (3, 3), of the result there and of the point's own coordinates


class Scatter(NamedTuple):
    """What the control that was used shows of the variance of unit weight."""

    variance: float
    redundancy: float
    is_stated: bool  # then that variance is said to be 1


def failed_checks(
    checks: Mapping[str, Check], scatter: Scatter, length: Callable[[float], str]
) -> list[str]:
    """A doubt, if any of them fails."""
    sizes = {name: float(np.sqrt(np.nansum(own.misfit**2))) for name, own in checks.items()}
    failed = [name for name, own in checks.items() if _fails(own, scatter, ALPHA / len(checks))]
    failed.sort(key=lambda name: -np.float32(sizes[name]))  # equal misses keep their order
    others = f", and so {'do' if failed[2:] else 'does'} {listing(failed[1:])}" * (len(failed) > 1)
    return [
        f"the check point {name} misses by {length(sizes[name])}, far more than the precision "
        f"of the result allows{others}"
        for name in failed[:1]
    ]


def _fails(check: Check, scatter: Scatter, level: float) -> bool:
    known = np.isfinite(check.misfit)
    misfit, cofactors = check.misfit[known], check.cofactors[np.ix_(known, known)]
    if not known.any():
        return False
    # An error in any direction, and one in a single coordinate.
    squares = np.r_[
        misfit @ np.linalg.solve(cofactors, misfit), max(misfit**2 / np.diag(cofactors))
    ]
    degrees = np.array([known.sum(), 1.0])
    if scatter.is_stated and special.chdtrc(degrees, squares).min() < level:
        return True
    if scatter.redundancy < 0.5 or (scatter.is_stated and squares[1] < CRITICAL**2 / 2):
        return False
    f = squares / degrees / scatter.variance
    return bool(f[1] > _MANY**2 or f_tail(f, degrees, np.full(2, scatter.redundancy)).min() < level)
