"""The errors of matched points in both systems, and how a misfit is shared between them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.problems import Inputs
from cloudreg_kernels.core.transforms import matmul
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.numerics.fusion import stored


@dataclass(frozen=True)
class Errors:
    """The covariances (..., n, 3, 3) of the two sets.

    With neither, the target has unit errors.
    """

    source: Array | None
    target: Array | None
    normals: Vec | None  # of unit length, if only the misfit along them counts

    @classmethod
    def from_inputs(cls, inputs: Inputs, counted: Array) -> "Errors":
        normals = inputs.get("target_normals")
        unit = None if normals is None else vec3.unit_or_zero(vec3.split(normals))
        return cls(
            _covariance(inputs, "source", counted), _covariance(inputs, "target", counted), unit
        )

    @property
    def axes(self) -> int:
        """The residuals of a point."""
        return 3 if self.normals is None else 1

    @property
    def is_plain(self) -> bool:
        """Whether the residuals are the misfits as they stand."""
        return not self.stated and self.normals is None

    @property
    def stated(self) -> bool:
        return self.source is not None or self.target is not None

    def variance(self) -> Array | float:
        """One rough variance per point, for starting values."""
        given = [cov for cov in (self.source, self.target) if cov is not None]
        return sum(jnp.trace(cov, axis1=-2, axis2=-1) / 3 for cov in given) if given else 1.0

    def whitener(self, linear: Mat) -> Mat:
        """The rows that turn a misfit into residuals of unit variance.

        They are the inverse Cholesky factor of its covariance C = C_y + A C_x A^T, or the one row
        n / sqrt(n^T C n).

        Args:
            linear: A, the derivative of the transform by the source's points.
        """
        total, n = self.target, self.normals
        if self.source is not None:
            a = vec3.join_matrix(linear)
            carried = _product(a, _product(self.source, a.mT))
            total = carried if total is None else carried + total
        if n is None:
            return vec3.split_matrix(_inverse_cholesky(total))
        if total is None:
            return [n]
        variance = vec3.dot(n, vec3.times(vec3.split_matrix(total), n))
        return [[a / jnp.sqrt(jnp.where(vec3.dot(n, n) > 0, variance, 1)) for a in n]]

    def share(self, linear: Mat, misfit: Vec) -> tuple[Vec, Vec]:
        """The least corrections that close each misfit: observed minus adjusted, source first."""
        zero = [jnp.zeros_like(a) for a in misfit]
        if self.source is None and self.normals is None:
            return zero, misfit
        whitener = self.whitener(linear)
        multiplier = stored(vec3.times(vec3.transpose(whitener), vec3.times(whitener, misfit)))
        if not self.stated:
            return zero, multiplier
        back = [-a for a in vec3.times(vec3.transpose(linear), multiplier)]
        in_source, in_target = (
            zero if cov is None else vec3.times(vec3.split_matrix(cov), own)
            for cov, own in ((self.source, back), (self.target, multiplier))
        )
        return in_source, in_target


@jax.custom_jvp
def _inverse_cholesky(covariances: Array) -> Array:
    """L^-1 for C = L L^T, shape (..., 3, 3). It is not finite unless C is positive definite."""
    c = vec3.split_matrix(covariances)
    w00 = 1 / jnp.sqrt(c[0][0])
    l10, l20 = c[1][0] * w00, c[2][0] * w00
    w11 = 1 / jnp.sqrt(c[1][1] - l10 * l10)
    l21 = (c[2][1] - l20 * l10) * w11
    w22 = 1 / jnp.sqrt(c[2][2] - l20 * l20 - l21 * l21)
    w10, zero = -l10 * w00 * w11, jnp.zeros_like(w00)
    last = [-(l20 * w00 + l21 * w10) * w22, -l21 * w11 * w22, w22]
    return vec3.join_matrix([[w00, zero, zero], [w10, w11, zero], last])


@_inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dW = -lower(W dC W^T) W, with the diagonal halved.

    Written out entry by entry, the higher derivatives that `refine` needs take minutes to compile.
    """
    w = _inverse_cholesky(*primals)
    lower = (np.tri(3) - np.eye(3) / 2).astype(w.dtype)
    return w, -matmul(lower * matmul(matmul(w, tangents[0]), w.mT), w)


def _product(a: Array, b: Array) -> Array:
    """a @ b for 3x3 matrices. XLA would make a library call of each of so many."""
    terms = [a[..., k, None] * b[..., k, None, :] for k in range(3)]
    return terms[0] + terms[1] + terms[2]


def _covariance(inputs: Inputs, system: str, counted: Array) -> Array | None:
    """One system's covariances.

    A negative deviation gives NaN, and a point of no weight is ignored.
    """
    eye = jnp.eye(3, dtype=inputs["source"].dtype)
    if f"{system}_sigma" in inputs:
        sigma = inputs[f"{system}_sigma"]
        sigma = jnp.where(counted[..., None] | (jnp.isfinite(sigma) & (sigma > 0)), sigma, 1)
        return jnp.where(sigma < 0, jnp.nan, sigma * sigma)[..., None] * eye
    if f"{system}_cov" in inputs:
        cov = inputs[f"{system}_cov"]
        usable = counted | jnp.all(jnp.isfinite(_inverse_cholesky(cov)), (-2, -1))
        cov = jnp.where(usable[..., None, None], cov, eye)
        return (cov + cov.mT) / 2
    return None
