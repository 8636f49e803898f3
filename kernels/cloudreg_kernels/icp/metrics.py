"""How the misfit of a point and its partner is measured, and the normal equations of that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.vec3 import Mat, Vec
from cloudreg_kernels.least_squares import differential
from cloudreg_kernels.least_squares.chart import Pose
from cloudreg_kernels.least_squares.differential import Equations, Weighing
from cloudreg_kernels.least_squares.losses import Loss

_THINNESS = 1e-3  # of a GICP disc: its variance along the normal, over that along the surface


class Pairs(NamedTuple):
    """Points (..., n) and their partners, each about the centre of its cloud."""

    points: Vec
    normals: Vec  # empty unless the metric needs them
    partners: Vec
    partner_normals: Vec
    weights: Array  # 0 where there is no partner


@dataclass(frozen=True)
class Metric:
    # From the point's normal in the target and its partner's: the rows that turn a misfit into
    # residuals, which are lengths.
    rows: Callable[[Vec, Vec], Mat]
    # Pairing ends when a step is this share of the pose's own uncertainty. It is small for a
    # metric that creeps to its minimum.
    patience: float
    dimensions: int = 1  # over which the residuals spread
    needs_both_normals: bool = False


def _between_points(_: Vec, theirs: Vec) -> Mat:
    return vec3.add_diagonal([[jnp.zeros_like(theirs[0])] * 3] * 3, jnp.ones_like(theirs[0]))


def _between_discs(ours: Vec, theirs: Vec) -> Mat:
    """Segal, Haehnel and Thrun (2009): a root of C^-1, for C = 2 - (1 - e) (a a^T + b b^T).

    C has the eigenvectors a + b and a - b. The root is scaled so that like normals give the height.
    """
    rows = _between_points(ours, theirs)
    # A point with no plane is taken to lie in its partner's.
    ours = [jnp.where(vec3.dot(ours, ours) > 0, a, b) for a, b in zip(ours, theirs)]
    for axis in (vec3.add(ours, theirs), vec3.subtract(ours, theirs)):
        root = jnp.sqrt(1 - (1 - _THINNESS) / 4 * vec3.dot(axis, axis))
        gain = (1 - _THINNESS) / 4 / (root * (1 + root))  # (1 / root - 1) / |axis|^2
        rows = [vec3.add(row, [gain * a * b for b in axis]) for row, a in zip(rows, axis)]
    has_plane = vec3.dot(theirs, theirs) > 0
    return [[jnp.where(has_plane, _THINNESS**0.5 * entry, 0) for entry in row] for row in rows]


METRICS = {
    "point": Metric(_between_points, 0.02, dimensions=3),
    "plane": Metric(lambda _, theirs: [theirs], 0.5),
    "gicp": Metric(_between_discs, 0.5, needs_both_normals=True),
}


class Sums(NamedTuple):
    """Over the pairs. Each term has its point's weight, and the last four the loss's too."""

    pairs: Array  # with no weight
    weights: Array
    distances: Array  # squared
    squares: Array  # of the residuals
    heeded: Array
    heeded_squares: Array
    heeded_lengths: Array
    curvature: Array  # what Newton's method would have for `heeded`, on average


@dataclass(frozen=True)
class Objective:
    """Minimise sum_i w_i c^2 loss(|W_i r_i|^2 / c^2), with the metric's rows W held in a step."""

    model: Model
    metric: Metric
    loss: Loss

    def equations(self, pose: Pose, pairs: Pairs, width: Array) -> Equations:
        """They have the `Sums` as their further terms. The loss's width c has the pose's shape."""
        pose, width = vec3.for_points((pose, width))
        moved, weights = pose.turned(pairs.points), pairs.weights
        misfits = vec3.subtract(vec3.subtract(pairs.partners, pose.translation), moved)
        ours = vec3.times(pose.rotation, pairs.normals) if pairs.normals else []
        rows = self.metric.rows(ours, pairs.partner_normals)
        residuals = vec3.times(rows, misfits)
        squares = vec3.dot(residuals, residuals)
        z = squares * (1 / width**2)
        share = self.loss.weight(z)
        heeded = weights * share
        sums = Sums(
            (weights > 0).astype(weights.dtype),
            weights,
            weights * vec3.dot(misfits, misfits),
            weights * squares,
            heeded,
            heeded * squares,
            heeded * vec3.safe_sqrt(squares),
            heeded + weights * z * self.loss.slope(z, share) * (2 / self.metric.dimensions),
        )
        u = [a * (1 / pose.radius) for a in moved]
        design = [differential.pulls(u, row, self.model) for row in rows]
        return differential.whitened(design, residuals, Weighing(heeded, None, sums))
