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
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.conformal import conformality as _conformality
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.dtypes import cast, common_dtype, holds_jax, host_array
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import AnyArray, Similarity, arrays_of, matmul
from cloudreg_kernels.least_squares import adjustment

__all__ = [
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


def fit_linear(source: Any, target: Any, weights: Any = None) -> Fit:
    """Horn's best linear map. `transform` has `linear`, `translation` and `apply`."""
    return _fit(linear.fit_linear, source, target, weights)


def nearest_orthonormal(matrices: Any, *, proper: bool = False) -> AnyArray:
    """The nearest to each matrix (..., 3, 3), by Horn's closed form; NaN if there are many.

    For a negative determinant it is a reflection, unless a `proper` rotation is asked for.
    """
    return _of_matrices(matrices, "rotation" if proper else "orthonormal")


def oswal(matrices: Any, *, order: int = 1) -> AnyArray:
    """Oswal's series of the first or second order, on affine matrices of any scale.

    The result is only nearly orthogonal, so it can leave less residual than least squares.
    """
    if order not in (1, 2):
        raise CloudregError(f"order must be 1 or 2; got {order!r}")
    return _of_matrices(matrices, f"oswal-{order:.0f}")


def blais(matrices: Any) -> AnyArray:
    """Blais' rotation for affine matrices of any scale; NaN at a half turn."""
    return _of_matrices(matrices, "blais")


def fit_two_points_and_height(source: Any, target: Any) -> Fit:
    """The two similarities that meet two full points and the height of a third.

    Args:
        source, target: Shape (..., 3, 3). Of the target's last point only z is read.

    Returns:
        A `transform` of batch shape (..., 2), with the answer that tilts the z axis less first.
        The status is SINGULAR where the height is out of reach or fixes nothing.
    """
    arrays = {"source": _array("source", source), "target": _array("target", target)}
    if (n := problems.batch_shape(arrays)[1]) != 3:
        raise CloudregError(f"two points and a height are three rows; got {n}")
    return _fit(batches.minimal, source, target, None)


def fit_mikhail(source: Any, target: Any, weights: Any = None) -> Fit:
    """Mikhail's polynomials, the linear part of the conformal map, for nearly aligned sets.

    `transform` has `centre`, `d`, `s`, `n`, `c` and `apply`.
    """
    return _fit(baetsle.mikhail, source, target, weights)


def fit_plane_polynomial(source: Any, target: Any, weights: Any = None, *, degree: int = 2) -> Fit:
    """The conformal polynomial in x + i y. Points are (..., n, 2), or have heights to ignore.

    `transform` has `centre`, `radius`, `coefficients` and `apply`.
    """
    if not isinstance(degree, int | np.integer) or not 0 <= degree <= _HIGHEST_DEGREE:
        raise CloudregError(
            f"degree must be an integer from 0 to {_HIGHEST_DEGREE}; got {degree!r}"
        )
    sets = _array("source", source), _array("target", target)
    source, target = (a[..., [0, 1, 1]] if a.shape[-1:] == (2,) else a for a in sets)
    return _fit(baetsle.plane_polynomial, source, target, weights, int(degree))


def criteria(places: Any, models: Similarity) -> baetsle.Criteria:
    """Baetslé's first approximation of a strip's conformal map, from its models.

    Args:
        places: The middle of each model in the source, (..., k, 3): at least three, in order on a
            straight line.
        models: Each model's own fit to the target, of batch shape (..., k).

    Returns:
        `transform`, `status`, and the rates `curvature`, `turning` and `twist`. Where the first
        two differ the strip is sheared, and where the last is not zero it is twisted.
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
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    source_sigma: Any = None,
    target_sigma: Any = None,
) -> _conformality.Conformality:
    """Test what `fit_conformal` leaves for a shear or a twist.

    Returns:
        `shear_p_value`, `twist_p_value`, `status`, and `refuted`, which holds where either is so
        small that the deformation is not conformal.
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
