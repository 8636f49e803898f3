"""The errors of matched points in both systems, and how a misfit is shared between them."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels import vec3
from cloudreg_kernels.problems import Inputs
from cloudreg_kernels.transforms import Similarity
from cloudreg_kernels.vec3 import Mat, Vec


@dataclass(frozen=True)
class Errors:
    """Covariances per point of one problem. With neither, the target has unit errors."""

    source: Mat | None
    target: Mat | None

    @classmethod
    def from_inputs(cls, inputs: Inputs, counted: Array) -> "Errors":
        return cls(_covariance(inputs, "source", counted), _covariance(inputs, "target", counted))

    @property
    def stated(self) -> bool:
        return self.source is not None or self.target is not None

    def variance(self) -> Array | float:
        """One rough variance per point, for starting values."""
        given = [m for m in (self.source, self.target) if m is not None]
        return sum((m[0][0] + m[1][1] + m[2][2]) / 3 for m in given) if given else 1.0

    def of_misfit(self, transform: Similarity) -> Mat:
        """The covariance of y - (s R x + t), which is C_y + s^2 R C_x R^T."""
        if self.source is None:
            assert self.target is not None
            return self.target
        a = vec3.split_matrix(transform.scale * transform.rotation)
        half = [vec3.times(self.source, row) for row in a]
        carried = [vec3.times(a, row) for row in half]
        if self.target is None:
            return carried
        return [[p + q for p, q in zip(*rows)] for rows in zip(carried, self.target)]

    def whiten(self, transform: Similarity, misfit: Array) -> Array:
        """L^-1 r for misfits r (n, 3), with L the Cholesky factor of their covariance."""
        if not self.stated:
            return misfit
        c, r = self.of_misfit(transform), vec3.split(misfit)
        l00 = jnp.sqrt(c[0][0])
        l10, l20 = c[1][0] / l00, c[2][0] / l00
        l11 = jnp.sqrt(c[1][1] - l10 * l10)
        l21 = (c[2][1] - l20 * l10) / l11
        l22 = jnp.sqrt(c[2][2] - l20 * l20 - l21 * l21)
        w0 = r[0] / l00
        w1 = (r[1] - l10 * w0) / l11
        return vec3.join([w0, w1, (r[2] - l20 * w0 - l21 * w1) / l22])

    def share(self, transform: Similarity, misfit: Array) -> tuple[Array, Array]:
        """The least corrections that close each misfit: observed minus adjusted, source first."""
        if self.source is None:
            return jnp.zeros_like(misfit), misfit
        c = self.of_misfit(transform)
        size = c[0][0] + c[1][1] + c[2][2]  # keeps the determinant in float32's range
        unit: Vec = [entry / size for entry in vec3.split(misfit)]
        multiplier = vec3.solve([[entry / size for entry in row] for row in c], unit)
        back = vec3.split_matrix(transform.scale * transform.rotation.T)
        in_source = -vec3.join(vec3.times(self.source, vec3.times(back, multiplier)))
        if self.target is None:
            return in_source, jnp.zeros_like(misfit)
        return in_source, vec3.join(vec3.times(self.target, multiplier))


def _covariance(inputs: Inputs, system: str, counted: Array) -> Mat | None:
    """A negative deviation becomes NaN, and a point of no weight may hold anything."""
    if f"{system}_sigma" in inputs:
        sigma = inputs[f"{system}_sigma"]
        sigma = jnp.where(counted[:, None] | (jnp.isfinite(sigma) & (sigma > 0)), sigma, 1)
        variance = vec3.split(jnp.where(sigma < 0, jnp.nan, sigma * sigma))
        return [
            [v if i == j else jnp.zeros_like(v) for j in range(3)] for i, v in enumerate(variance)
        ]
    if f"{system}_cov" in inputs:
        cov = inputs[f"{system}_cov"]
        usable = counted | jnp.all(jnp.isfinite(jnp.linalg.cholesky(cov)), (-2, -1))
        cov = jnp.where(usable[:, None, None], cov, jnp.eye(3, dtype=cov.dtype))
        return vec3.split_matrix((cov + cov.mT) / 2)
    return None
