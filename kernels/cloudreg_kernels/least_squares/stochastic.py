"""The errors of matched points in both systems, and how a misfit is shared between them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.core.problems import Inputs
from cloudreg_kernels.core.transforms import matmul
from cloudreg_kernels.numerics import vec3


@dataclass(frozen=True)
class Errors:
    """The covariances (n, 3, 3) of one problem's two sets.

    With neither, the target has unit errors.
    """

    source: Array | None
    target: Array | None

    @classmethod
    def from_inputs(cls, inputs: Inputs, counted: Array) -> "Errors":
        return cls(_covariance(inputs, "source", counted), _covariance(inputs, "target", counted))

    @property
    def stated(self) -> bool:
        return self.source is not None or self.target is not None

    def variance(self) -> Array | float:
        """One rough variance per point, for starting values."""
        given = [cov for cov in (self.source, self.target) if cov is not None]
        return sum(jnp.trace(cov, axis1=1, axis2=2) / 3 for cov in given) if given else 1.0

    def whiten(self, linear: Array, misfit: Array) -> Array:
        """Misfits y - f(x), shape (n, 3), in units of their own standard deviations.

        Args:
            linear: The derivative of f by x: (3, 3), or one for each point.
        """
        return _times(self._whitener(linear), misfit) if self.stated else misfit

    def share(self, linear: Array, misfit: Array) -> tuple[Array, Array]:
        """The least corrections that close each misfit: observed minus adjusted, source first."""
        if self.source is None:
            return jnp.zeros_like(misfit), misfit
        whitener = self._whitener(linear)
        multiplier = _times(whitener.mT, _times(whitener, misfit))
        in_source = -_times(self.source, _times(linear.mT, multiplier))
        if self.target is None:
            return in_source, jnp.zeros_like(misfit)
        return in_source, _times(self.target, multiplier)

    def _whitener(self, linear: Array) -> Array:
        """The inverse Cholesky factor of the misfit's covariance, C_y + A C_x A^T."""
        if self.source is None:
            return _inverse_cholesky(self.target)
        carried = matmul(matmul(self.source, linear.mT).mT, linear.mT)
        return _inverse_cholesky(carried if self.target is None else carried + self.target)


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


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


def _covariance(inputs: Inputs, system: str, counted: Array) -> Array | None:
    """One system's covariances.

    A negative deviation gives NaN, and a point of no weight is ignored.
    """
    eye = jnp.eye(3, dtype=inputs["source"].dtype)
    if f"{system}_sigma" in inputs:
        sigma = inputs[f"{system}_sigma"]
        sigma = jnp.where(counted[:, None] | (jnp.isfinite(sigma) & (sigma > 0)), sigma, 1)
        return jnp.where(sigma < 0, jnp.nan, sigma * sigma)[..., None] * eye
    if f"{system}_cov" in inputs:
        cov = inputs[f"{system}_cov"]
        usable = counted | jnp.all(jnp.isfinite(_inverse_cholesky(cov)), (-2, -1))
        cov = jnp.where(usable[:, None, None], cov, eye)
        return (cov + cov.mT) / 2
    return None
