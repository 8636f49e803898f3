"""What the papers offer besides the methods of `fit`. Arrays and batches are as for `fit`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from cloudreg.batch import chunks
from cloudreg.batch.device import in_float64
from cloudreg.batch.padding import pad_rows, padded_size
from cloudreg_kernels.classical import baetsle, batches, linear
from cloudreg_kernels.classical.baetsle import Criteria, Mikhail, PlanePolynomial
from cloudreg_kernels.classical.linear import Affine
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.conformal import conformality as _conformality
from cloudreg_kernels.conformal.conformality import Conformality
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.dtypes import cast, common_dtype, holds_jax, host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import (
    AnyArray,
    ArrayLike,
    NumpyOrJax,
    Similarity,
    arrays_of,
    matmul,
)
from cloudreg_kernels.least_squares import adjustment

__all__ = [
    "Affine",
    "Conformality",
    "Criteria",
    "Mikhail",
    "PlanePolynomial",
    "blais",
    "conformality",
    "criteria",
    "fit_linear",
    "fit_mikhail",
    "fit_plane_polynomial",
    "fit_two_points_and_height",
    "nearest_orthonormal",
    "oswal",
]

_CHUNK = 1 << 14
_HIGHEST_DEGREE = 1000


def fit_linear(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None
) -> Fit[Affine]:
    """Fit Horn's best linear map. It is not the inverse of the reverse fit.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.

    Returns:
        An `Affine`, `rmse` and `status`. Points in one plane are SINGULAR.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> classical.fit_linear(source, source * [1, 2, 3]).transform.linear.diagonal().round(9)
        array([1., 2., 3.])
    """
    return _fit(linear.fit_linear, source, target, weights)


def nearest_orthonormal(matrices: ArrayLike, *, proper: bool = False) -> NumpyOrJax:
    """The orthonormal matrix that is nearest to each given one, by Horn's closed form.

    Args:
        matrices: Shape (..., 3, 3).
        proper: Give the nearest rotation. Otherwise a negative determinant gives a reflection.

    Returns:
        Shape (..., 3, 3). It is NaN where several matrices are equally near.

    Raises:
        CloudregError: The matrices are not 3x3.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> classical.nearest_orthonormal(np.diag([3, 2, -1])).diagonal().round(9)
        array([ 1.,  1., -1.])
    """
    return _of_matrices(matrices, "rotation" if proper else "orthonormal")


def oswal(matrices: ArrayLike, *, order: int = 1) -> NumpyOrJax:
    """Make affine matrices nearly orthogonal by Oswal's series.

    Args:
        matrices: Shape (..., 3, 3), of any scale.
        order: Of the series: 1 or 2.

    Returns:
        Shape (..., 3, 3). They are not quite rotations, and so can leave less residual than least
        squares.

    Raises:
        CloudregError: The matrices are not 3x3, or the order is neither 1 nor 2.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> classical.oswal(np.diag([2, 2.02, 1.98])).diagonal().round(3)
        array([1., 1., 1.])
    """
    if order not in (1, 2):
        raise CloudregError(f"order must be 1 or 2; got {order!r}")
    return _of_matrices(matrices, f"oswal-{order:.0f}")


def blais(matrices: ArrayLike) -> NumpyOrJax:
    """Turn affine matrices into rotations by Blais' skew matrix.

    Args:
        matrices: Shape (..., 3, 3), of any scale.

    Returns:
        Rotations (..., 3, 3). They are NaN at a half turn.

    Raises:
        CloudregError: The matrices are not 3x3.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> classical.blais(np.diag([2, 2.02, 1.98])).diagonal().round(9)
        array([1., 1., 1.])
    """
    return _of_matrices(matrices, "blais")


def fit_two_points_and_height(source: ArrayLike, target: ArrayLike) -> Fit[Similarity]:
    """Find the two similarities that meet two full points and the height of a third.

    Args:
        source: Three points, shape (..., 3, 3).
        target: The same points. Of the last, only z is read.

    Returns:
        A `transform` of batch shape (..., 2), with the answer that tilts the z axis less first.
        The status is SINGULAR where the height is out of reach or fixes nothing.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> source = np.array([[0.0, 0, 0], [10, 0, 1], [3, 8, 2]])
        >>> classical.fit_two_points_and_height(source, 2 * source).transform.scale.round(9)
        array([2., 2.])
    """
    arrays = {"source": _array("source", source), "target": _array("target", target)}
    if (n := problems.batch_shape(arrays)[1]) != 3:
        raise CloudregError(f"two points and a height are three rows; got {n}")
    return _fit(batches.minimal, source, target, None)


def fit_mikhail(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None
) -> Fit[Mikhail]:
    """Fit Mikhail's polynomials, the linearised conformal map, to sets that are nearly aligned.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.

    Returns:
        A `Mikhail`, `rmse` and `status`.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> print(f"{classical.fit_mikhail(source, 1.001 * source).transform.n:.6f}")
        0.001000
    """
    return _fit(baetsle.mikhail, source, target, weights)


def fit_plane_polynomial(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None, *, degree: int = 2
) -> Fit[PlanePolynomial]:
    """Fit a conformal polynomial in x + i y.

    Args:
        source: Points (..., n, 2), or (..., n, 3) with heights that are ignored.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.
        degree: From 0 to 1,000. The fit needs one point more than this.

    Returns:
        A `PlanePolynomial`, `rmse` and `status`.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> x, y = np.random.default_rng(0).normal(size=(2, 20))
        >>> found = classical.fit_plane_polynomial(np.c_[x, y], np.c_[x * x - y * y, 2 * x * y])
        >>> found.transform.apply([[2, 1]]).round(9)
        array([[3., 4.]])
    """
    if not isinstance(degree, int | np.integer) or not 0 <= degree <= _HIGHEST_DEGREE:
        raise CloudregError(
            f"degree must be an integer from 0 to {_HIGHEST_DEGREE}; got {degree!r}"
        )
    sets = _array("source", source), _array("target", target)
    source, target = (a[..., [0, 1, 1]] if a.shape[-1:] == (2,) else a for a in sets)
    return _fit(baetsle.plane_polynomial, source, target, weights, int(degree))


def criteria(places: ArrayLike, models: Similarity) -> Criteria:
    """Baetslé's first approximation of a strip's conformal map, from its models.

    Args:
        places: The middle of each model in the source, (..., k, 3): at least three, in order on a
            straight line.
        models: Each model's own fit to the target, of batch shape (..., k).

    Returns:
        `transform`, `status`, and the rates `curvature`, `turning` and `twist`. Where the first
        two differ the strip is sheared, and where the last is not zero it is twisted.

    Raises:
        CloudregError: `models` is no `Similarity`, or there is not one place for each model.

    Examples:
        A strip that sags by 1 mm in 10 m, with models that stay level, is sheared:

        >>> import numpy as np
        >>> import cloudreg
        >>> from cloudreg import classical
        >>> places = np.array([[-10.0, 0, 0], [0, 0, 0], [10, 0, 0]])
        >>> sag = np.array([[0, 0, 0.001], [0, 0, 0], [0, 0, 0.001]])
        >>> found = classical.criteria(places, cloudreg.Similarity(np.ones(3), np.eye(3), sag))
        >>> print(f"{found.curvature:.1e} {found.turning:.1e}")
        2.0e-05 0.0e+00
    """
    if not isinstance(models, Similarity):
        raise CloudregError(f"models must be a Similarity; got {type(models).__name__}")
    xp, (scales, rotations, shifts, places) = arrays_of(models, points=places)
    if places.ndim < 2 or places.shape[-2:] != (*scales.shape[-1:], 3) or not places.shape[-2]:
        raise CloudregError(
            f"places {places.shape} must be one point for each model {scales.shape}"
        )
    images = scales[..., None] * matmul(rotations, places[..., None])[..., 0] + shifts
    cores = zip((places, images, scales, rotations), ((3,), (3,), (), (3, 3)))
    strips = baetsle.Strip(*(xp.broadcast_to(a, images.shape[:-1] + core) for a, core in cores))
    return batches.criteria(strips) if holds_jax(strips) else in_float64(batches.criteria, strips)


def conformality(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
) -> Conformality:
    """Test the residuals of `fit_conformal` for a shear or a twist.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.
        source_sigma: As for `cloudreg.refine`.
        target_sigma: As for `cloudreg.refine`.

    Returns:
        `shear_p_value`, `twist_p_value`, `status`, and `refuted`, which holds where either chance
        is so small that the deformation is not conformal.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import classical
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> bool(classical.conformality(source, source * [1, 1, 1.01]).refuted)
        True
    """
    errors = {"source_sigma": source_sigma, "target_sigma": target_sigma}
    inputs = adjustment.given(source=source, target=target, weights=weights, **errors)
    return chunks.run(_conformality.conformality, inputs, _CHUNK)


def _fit(one: Callable[..., Fit], source: Any, target: Any, weights: Any, *options: int) -> Fit:
    inputs = problems.given(source=source, target=target, weights=weights)
    return chunks.run(partial(batches.fit_by, one, options), inputs, _CHUNK)


def _array(name: str, value: Any) -> AnyArray:
    return cast(name, value, common_dtype([value])) if holds_jax(value) else host_array(name, value)


def _of_matrices(matrices: Any, form: str) -> AnyArray:
    matrices = _array("matrices", matrices)
    if matrices.shape[-2:] != (3, 3):
        raise CloudregError(f"matrices must have shape (..., 3, 3); got {matrices.shape}")
    if isinstance(matrices, jax.Array):
        return batches.from_matrices(matrices, form)
    flat = matrices.reshape(-1, 3, 3).astype(float)
    padded = pad_rows(flat, padded_size(len(flat), least=64))
    return (
        in_float64(batches.from_matrices, padded, form)[: len(flat)].reshape(matrices.shape).copy()
    )
