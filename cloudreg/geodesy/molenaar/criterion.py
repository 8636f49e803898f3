"""Baarda's criterion matrix (Molenaar 1980, section 2.2)."""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from cloudreg.geodesy.molenaar.datum import Field, as_points, check_covariance, defect
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import model_named


def criterion_matrix(
    points: Any, c0: float, c1: float, *, heights: tuple[float, float] | None = None
) -> np.ndarray:
    """The artificial covariance in m^2, for points in metres in the plane or in space.

    Two points a distance l apart in plan, in km, have the covariance d^2 - (c0 + c1 l) in cm^2 on
    each axis. The variance d^2 drops out in any S-system; here it is the least that makes the
    matrix positive semi-definite, so that it can stand in for the lost covariance of old control.

    Args:
        heights: c0 and c1 for z, which is independent of the plan. By default, the plan's.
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


def criterion_eigenvalues(field: Field, criterion: Any, *, model: str = "similarity") -> np.ndarray:
    """The roots of |G - lambda H| = 0, rising. The precision is met if the last is at most 1.

    They are taken on the functions that no change of base alters, so G and H may be on any.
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
