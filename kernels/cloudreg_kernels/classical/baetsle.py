"""Baetslé (1966), Photogrammetric Engineering 32(5), apart from the rigorous map in `conformal`."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cloudreg_kernels.classical.pair import axial, unit
from cloudreg_kernels.closed_form.moments import centred
from cloudreg_kernels.closed_form.solver import Fit, input_status
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status
from cloudreg_kernels.core.models import MODELS
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import (
    ArrayLike,
    NumpyOrJax,
    arrays_of,
    check_points,
    matmul,
)
from cloudreg_kernels.least_squares.differential import mikhail_terms
from cloudreg_kernels.numerics.regression import regress


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mikhail:
    """Mikhail's polynomials, equation (45) of Baetslé. With m = x - centre they are::

        d + (1 + n) m + s x m + 2 (c.m) m - |m|^2 c

    The last term of Z is thus 2 c1 x z, which the paper misprints.

    Attributes:
        centre: Shape (..., 3), in the source.
        d: Shape (..., 3). Where the centre lands.
        s: Shape (..., 3). A small rotation.
        n: Shape (...,). A small change of scale.
        c: Shape (..., 3). The bend.
    """

    centre: NumpyOrJax
    d: NumpyOrJax
    s: NumpyOrJax
    n: NumpyOrJax
    c: NumpyOrJax

    def apply(self, points: ArrayLike) -> NumpyOrJax:
        """Move points (..., n, 3)."""
        xp, (centre, d, s, n, c, x) = arrays_of(self, points=points)
        check_points(n.shape, x)
        m, s, c = x - centre[..., None, :], s[..., None, :], c[..., None, :]
        stretch = 1 + n[..., None, None] + 2 * xp.sum(c * m, -1, keepdims=True)
        return d[..., None, :] + (stretch * m + xp.cross(s, m) - xp.sum(m * m, -1)[..., None] * c)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PlanePolynomial:
    """A conformal polynomial of the plane, equation (3) of Baetslé. It adds to z = x + i y::

        sum_k coefficients[k] ((z - centre) / radius)^k

    Attributes:
        centre: Shape (..., 2), in the source.
        radius: Shape (...,). The distance of the farthest point that was fitted.
        coefficients: Shape (..., degree + 1, 2). The real and the imaginary parts.
    """

    centre: NumpyOrJax
    radius: NumpyOrJax
    coefficients: NumpyOrJax

    def apply(self, points: ArrayLike) -> NumpyOrJax:
        """Move points (..., n, 2), or (..., n, 3) with their heights unchanged."""
        xp, (centre, radius, coefficients, given) = arrays_of(self, points=points)
        x, y = ((given[..., i] - centre[..., i, None]) / radius[..., None] for i in range(2))
        dx = dy = xp.zeros_like(x)
        for k in reversed(range(coefficients.shape[-2])):
            a, b = coefficients[..., k, 0, None], coefficients[..., k, 1, None]
            dx, dy = dx * x - dy * y + a, dx * y + dy * x + b
        return given + xp.stack([dx, dy, xp.zeros_like(dx)], -1)[..., : given.shape[-1]]


def mikhail(source: Array, target: Array, weights: Array) -> Fit:
    x, y, source_mean, target_mean, sums = centred(source, target, weights)
    radius, root = jnp.sqrt(sums.source_spread), jnp.sqrt(weights / sums.total)[:, None]
    fit = regress((mikhail_terms(x / radius) * root).reshape(10, -1), ((y - x) * root).ravel())
    d, s, n, c = jnp.split(fit.coefficients, [3, 6, 7])
    found = Mikhail(source_mean, target_mean + d, s / radius, n[0] / radius, c / radius**2)
    status = _status(input_status(sums, MODELS["similarity"]), sums.count < 4, fit.independent)
    return Fit(found, vec3.safe_sqrt(jnp.sum(fit.residuals**2)), status)


def plane_polynomial(source: Array, target: Array, weights: Array, degree: int) -> Fit:
    """Least squares on the residuals (5). Heights are ignored."""
    source, target = (jnp.where(np.arange(3) < 2, points, 0) for points in (source, target))
    x, y, source_mean, target_mean, sums = centred(source, target, weights)
    z, image = (jax.lax.complex(a[:, 0], a[:, 1]) for a in (x, y))
    # Within the unit circle no power overflows.
    farthest = jnp.max(jnp.where(weights > 0, jnp.sum(x * x, -1), 0))
    radius = jax.lax.stop_gradient(jnp.sqrt(jnp.where(farthest > 0, farthest, 1)))
    root = jnp.sqrt(weights / sums.total).astype(z.dtype)
    steps = jnp.where(weights > 0, z / radius.astype(z.dtype), 0)
    powers = jnp.cumprod(jnp.concatenate([root[None], jnp.tile(steps, (degree, 1))]), 0)
    fit = regress(powers, (image - z) * root)
    coefficients = jnp.stack([fit.coefficients.real, fit.coefficients.imag], -1)
    coefficients = coefficients.at[0].add((target_mean - source_mean)[:2])
    status = input_status(sums, MODELS["levelled" if degree else "translation"])
    return Fit(
        PlanePolynomial(source_mean[:2], radius, coefficients),
        vec3.safe_sqrt(jnp.sum(fit.residuals.real**2 + fit.residuals.imag**2)),
        _status(status, sums.count <= degree, fit.independent),
    )


def _status(of_input: Array, too_few: Array, independent: Array) -> Array:
    singular = (of_input == Status.OK.value) & ~independent.all()
    return first_status(
        (too_few, Status.TOO_FEW_POINTS), (singular, Status.SINGULAR), otherwise=of_input
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Criteria:
    """The result of `criteria`. Rates are per unit of the source's length.

    A conformal strip turns as much as it curves, and has no twist.

    Attributes:
        transform: A first approximation of the map, about the middle model.
        curvature: Shape (...,). That of the strip's axis, by equation (61).
        turning: Shape (...,). The rate at which the models turn about a line across that axis.
        twist: Shape (...,). The rate at which they turn about the axis itself.
        status: Shape (...,). Values of `Status`.
    """

    transform: Conformal
    curvature: NumpyOrJax
    turning: NumpyOrJax
    twist: NumpyOrJax
    status: NumpyOrJax


class Strip(NamedTuple):
    """The k models of one strip."""

    places: Array  # (k, 3), in the source, on a straight line
    images: Array  # (k, 3)
    scales: Array  # (k,)
    rotations: Array  # (k, 3, 3)


def criteria(strip: Strip) -> Criteria:
    """c from the change of scale (56), the curvature (61) and the change of direction (52)."""
    middle = len(strip.places) // 2
    m, scale, rotation = (
        strip.places - strip.places[middle],
        strip.scales[middle],
        strip.rotations[middle],
    )
    axis = unit(m[-1] - m[0])
    along = matmul(m, axis)
    reach = jnp.abs(along).max()
    t = along / reach

    # (56): the inverse scale is 1 - 2 c1 t + |c|^2 t^2.
    parabola = regress(jnp.stack([-2 * t, t * t]), scale / strip.scales - 1)
    c1 = parabola.coefficients[0]

    # A circle through the origin, inverted there, is a line at half its curvature from the origin.
    chords = (strip.images - strip.images[middle]) / (scale * reach)
    squares = jnp.sum(chords * chords, -1)
    inverted = chords * (t * t / jnp.where(squares > 0, squares, 1))[:, None]
    line = jax.vmap(lambda v: regress(jnp.stack([t * t, t]), v).coefficients)(inverted.T)
    across = _length(jnp.cross(line[:, 0], unit(line[:, 1])))  # sqrt(c2^2 + c3^2), by (61)

    # (50): each model is turned about c x m, by the quaternion (1 - c.m, c x m).
    turns = matmul(rotation.T, strip.rotations)
    halves = jax.vmap(lambda r: axial(r) / (1 + jnp.trace(r)))(turns) * (1 - c1 * t)[:, None]
    spin = matmul(t, halves) / jnp.sum(t * t)
    sideways = jnp.cross(axis, spin)  # (52): c is normal to the axis of that rotation
    turning = _length(sideways)
    c = (c1 * axis + across * sideways / jnp.where(turning > 0, turning, 1)) / reach

    straight = jnp.abs(m - along[:, None] * axis).max() <= 1e-3 * reach
    status = first_status(
        (jnp.asarray(len(m) < 3), Status.TOO_FEW_POINTS),
        (~jnp.stack([jnp.isfinite(a).all() for a in strip]).all(), Status.NOT_FINITE),
        (~(straight & parabola.independent.all() & jnp.isfinite(c).all()), Status.SINGULAR),
    )
    found = Conformal(strip.places[middle], c, scale, rotation, strip.images[middle])
    twist = jnp.sum(spin * axis)
    return Criteria(found, 2 * across / reach, 2 * turning / reach, 2 * twist / reach, status)


def _length(v: Array) -> Array:
    return vec3.safe_sqrt(jnp.sum(v * v))
