"""Baarda's criterion matrix (Molenaar 1980, section 2.2)."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from cloudreg.geodesy.molenaar.datum import Field, as_points, check_covariance, defect
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import model_named
from cloudreg_kernels.core.transforms import ArrayLike


def criterion_matrix(
    points: ArrayLike, c0: float, c1: float, *, heights: tuple[float, float] | None = None
) -> np.ndarray:
    """Baarda's criterion matrix: an artificial covariance that states a required precision.

    Two points a distance l apart in plan, in km, have the covariance d^2 - (c0 + c1 l) in cm^2 on
    each axis. The variance d^2 drops out in any S-system; here it is the least that makes the
    matrix positive semi-definite, so that it can stand in for the lost covariance of old control.

    Args:
        points: Shape (n, 2) or (n, 3), in metres.
        c0: The constant part, in cm^2.
        c1: The part that grows with distance, in cm^2 for each km.
        heights: c0 and c1 for z, which is independent of the plan. By default, the plan's.

    Returns:
        Shape (n d, n d) for d axes, in m^2.

    Raises:
        CloudregError: The points have no plan coordinates, or c0 and c1 are negative or both zero.

    Examples:
        The variance of the difference in x of two points 1 km apart is 2 (c0 + c1):

        >>> from cloudreg import geodesy
        >>> h = geodesy.criterion_matrix([[0, 0], [1000, 0]], c0=1, c1=2)
        >>> print(f"{1e4 * (h[0, 0] + h[2, 2] - 2 * h[0, 2]):.1f}")
        6.0
    """
    points = as_points(points)
    if points.shape[1] == 1:
        raise CloudregError("the criterion matrix needs the points' places in plan")
    kilometres = cdist(points[:, :2], points[:, :2]) / 1000
    matrix = np.zeros((*points.shape, *points.shape))
    for axis, (constant, rate) in zip(
        range(points.shape[1]), ((c0, c1), (c0, c1), heights or (c0, c1))
    ):
        if not (0 <= constant < np.inf and 0 <= rate < np.inf and constant + rate > 0):
            raise CloudregError(
                f"c0 and c1 must not be negative or both zero; got {constant}, {rate}"
            )
        apart = (constant + rate * kilometres) * (1 - np.eye(len(points)))
        least = np.linalg.lstsq(apart, np.ones(len(points)))[0].sum()
        matrix[:, axis, :, axis] = 1e-4 * ((1 / least if least > 0 else constant) - apart)
    return matrix.reshape(points.size, points.size)


def criterion_eigenvalues(
    field: Field, criterion: ArrayLike, *, model: str = "similarity"
) -> np.ndarray:
    """Compare a field's covariance G with a criterion H, by the roots of det(G - lambda H) = 0.

    They are taken on the functions that no change of base alters, so G and H may be on any base.

    Args:
        field: The points and their covariance.
        criterion: A matrix of the same shape, as `criterion_matrix` gives it.
        model: What the observations leave free, as for `s_matrix`.

    Returns:
        The roots in rising order. The precision meets the criterion if the last is at most 1.

    Raises:
        CloudregError: The criterion has another shape, or is singular.

    Examples:
        >>> from cloudreg import geodesy
        >>> points = [[0, 0], [900, 0], [0, 700]]
        >>> criterion = geodesy.criterion_matrix(points, c0=1, c1=2)
        >>> field = geodesy.Field(["A", "B", "C"], points, criterion / 4)
        >>> geodesy.criterion_eigenvalues(field, criterion).round(9)
        array([0.25, 0.25])
    """
    points, criterion = as_points(field.coordinates), host_array("criterion", criterion)
    check_covariance("criterion", criterion, points.size)
    shape = linalg.null_space(defect(points, model_named(model)).reshape(points.size, -1).T)
    try:
        return linalg.eigvalsh(shape.T @ field.covariance @ shape, shape.T @ criterion @ shape)
    except linalg.LinAlgError as error:
        raise CloudregError(
            "the criterion is singular: two points share a place, and c0 is 0"
        ) from error
