"""One problem's ICP: pair, step, and pair again; then step to the last pairs' exact minimum.

While the pose is far off, only every few points are paired. Each problem ends by itself.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.icp.clouds import Clouds, Surfaces
from cloudreg_kernels.icp.metrics import Objective, Pairs, Sums
from cloudreg_kernels.least_squares.chart import Chart, Pose
from cloudreg_kernels.least_squares.differential import Equations
from cloudreg_kernels.least_squares.losses import SQUARED
from cloudreg_kernels.neighbours.search import search
from cloudreg_kernels.numerics import elimination
from cloudreg_kernels.numerics.fusion import in_one_loop, stored, sum_together, where
from cloudreg_kernels.numerics.routines import either
from cloudreg_kernels.numerics.rows import rows_of

_COARSE, _FINE, _POLISHING, _DONE = range(4)
_MANY = 192  # points; of more, the coarse phase pairs a third, and a 19th of 100,000
_COARSE_DAMPING, _DAMPING = 1e-3, 1e-6  # of the weights' sum: what nothing holds stays where it is
_MOST_POLISHING = 30
_ENOUGH = 1e-9  # of the radius: what the steps still to come may add up to


class Start(NamedTuple):
    source: Clouds  # with no first axis
    target: Array  # its number
    pose: Pose  # between the centred clouds
    first_reach: Array  # the longest distance of a pair, at first
    last_reach: Array  # and in the end


class Solution(NamedTuple):
    pose: Pose
    partners: Array  # (n,) rows of all the targets' points; -1 for none
    width: Array  # of the loss
    iterations: Array
    converged: Array


class _State(NamedTuple):
    """All floats, so that one loop can step it."""

    pose: Pose
    phase: Array
    reach: Array
    width: Array
    last_step: Array
    pairings_left: Array
    polishing_left: Array
    drift: Array  # the sum of the steps since the last pairing
    converged: Array


def solve(start: Start, shared: tuple[Surfaces, Array], objective: Objective) -> Solution:
    """The target's surfaces and the most iterations are `shared` by all problems."""
    (targets, most), source, zero = shared, start.source, jnp.zeros_like(start.pose.scale)
    counted, unit = source.weights > 0, 1 / targets.clouds.radius[start.target]
    count = sum_together([counted.astype(jnp.int32), counted.astype(jnp.int32)])[0]
    # An odd stride does not fall into step with a scanner's beams.
    stride = jnp.where(
        count < _MANY, 1, jnp.cbrt(count.astype(jnp.float32) / 16).astype(jnp.int32) | 1
    )
    is_coarse = lax.rem(lax.iota(jnp.int32, len(counted)), stride) == 0

    def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, partners = carry

        def paired() -> Array:
            """Only a point that is nearer than the last partner is looked for."""
            moved = vec3.add(state.pose.turned(vec3.split(source.points)), state.pose.translation)
            images = (vec3.join(moved) * unit).astype(jnp.float32)
            asked = counted & jnp.where(state.phase == _COARSE, is_coarse, state.phase == _FINE)
            reach = jnp.where(asked, state.reach * unit, 0).astype(jnp.float32)
            last = targets.tree.points_at(jnp.maximum(partners, 0))
            gaps = jnp.sqrt(vec3.squared_lengths(last - images))
            is_kept = (partners >= 0) & (gaps < reach)
            reach = jnp.where(is_kept, gaps * np.float32(1 - 1e-6), reach)
            found = search(targets.tree, start.target, images, reach, 1)[:, 0]
            return jnp.where(is_kept & (found < 0), partners, found)

        partners = either(state.phase < _POLISHING, paired, lambda: partners)
        pairs = pairs_of(source, targets.clouds, partners)

        def in_overlap() -> Array:
            extents = rows_of(targets.extents.ravel(), jnp.maximum(partners, 0))
            return _in_overlap(state.pose, pairs, extents)

        weights = either(state.reach > start.last_reach, in_overlap, lambda: pairs.weights)
        equations = objective.equations(state.pose, pairs._replace(weights=weights), state.width)
        return in_one_loop(_update(objective), state, equations, start.last_reach), partners

    phase = jnp.where(count == 0, _DONE, jnp.where(most > 1, _COARSE, _FINE)).astype(zero.dtype)
    far, left = zero + jnp.inf, (zero + most, zero + _MOST_POLISHING)
    first = _State(start.pose, phase, start.first_reach, far, far, *left, zero, zero)
    carry = varying_like((first, jnp.full(len(counted), -1, jnp.int32)), (start, shared))
    last, partners = lax.while_loop(lambda carry: carry[0].phase < _DONE, step, carry)
    iterations = (most - last.pairings_left).astype(jnp.int32)
    return Solution(last.pose, partners, last.width, iterations, last.converged > 0)


def _in_overlap(pose: Pose, pairs: Pairs, extents: Array) -> Array:
    """Weights for pairs that may be far apart, so that what the clouds do not share pulls little.

    A point beyond the target's edge lies beside its partner's plane, and not over it. Of the rest,
    those far beyond the usual distance are played down as by Geman and McClure.
    """
    gaps = vec3.subtract(vec3.subtract(pairs.partners, pose.translation), pose.turned(pairs.points))
    squares, heights = vec3.dot(gaps, gaps), vec3.dot(gaps, pairs.partner_normals) ** 2
    weights = jnp.where(squares - heights < 2 * extents + heights / 4, pairs.weights, 0)
    total, roots = sum_together([weights, weights * jnp.sqrt(jnp.sqrt(squares))])
    usual = (roots / total) ** 4  # a mean of roots, which is near the median
    return jnp.where(weights > 0, weights / (1 + squares / (2 * usual + 1e-30)) ** 2, 0)


def pairs_of(source: Clouds, targets: Clouds, partners: Array) -> Pairs:
    """The source's points (..., n) with those rows of all the targets' points."""
    rows = jnp.maximum(partners, 0)
    points, normals, weights = (
        rows_of(table.reshape(-1, *table.shape[2:]), rows)
        for table in (targets.points, targets.normals, targets.weights)
        if table is not None
    )
    ours = [] if source.normals is None else vec3.split(source.normals)
    weights = jnp.where(partners >= 0, source.weights * weights, 0)
    theirs = stored((vec3.split(points), vec3.split(normals), weights))
    return Pairs(vec3.split(source.points), ours, *theirs)


class _Progress(NamedTuple):
    """Lengths, as they show in the residuals. So a free direction counts for nothing."""

    step: Array
    rms: Array
    tolerance: Array  # a step below which the pairs have settled
    enough: Array  # and one that is next to nothing


@cache
def _update(objective: Objective) -> Any:
    chart, patience = Chart(objective.model), objective.metric.patience

    def update(state: _State, equations: Equations, last_reach: Array) -> _State:
        sums, radius, was = Sums(*equations.more), state.pose.radius, state.phase
        total = jnp.maximum(sums.heeded, 1e-30)
        delta, rms = _step(equations, total, was, objective), jnp.sqrt(sums.heeded_squares / total)
        enough = max(_ENOUGH, 16 * float(jnp.finfo(radius.dtype).eps)) * radius
        uncertainty = rms * jnp.sqrt(chart.unknowns / jnp.maximum(sums.pairs, 1))
        size = jnp.sqrt(jnp.abs(vec3.dot(delta, equations.gradient)) / total)
        progress = _Progress(size, rms, patience * uncertainty + enough, enough)

        moved = chart.move(state.pose, [d / radius for d in delta])
        new = state._replace(pose=moved, last_step=size)
        paired = _after_pairing(state, new, sums, progress, last_reach, objective)
        return where(was == _POLISHING, _after_polishing(state, new, progress), paired)

    return update


def _after_pairing(
    old: _State, new: _State, sums: Sums, seen: _Progress, last_reach: Array, objective: Objective
) -> _State:
    is_coarse, left = old.phase == _COARSE, old.pairings_left - 1
    is_slow = seen.step <= seen.rms * min(2 * objective.metric.patience, 0.5) + seen.enough
    reach = jnp.minimum(old.reach, 3 * jnp.sqrt(sums.distances / jnp.maximum(sums.weights, 1e-30)))
    reach = jnp.maximum(jnp.where(is_slow, reach / 2, reach), last_reach)
    # Two pairings may also lead to each other for ever.
    is_circling = (seen.step >= old.last_step) & (seen.step < 4 * seen.tolerance)
    is_settled = (
        ~is_coarse & (old.reach <= last_reach) & ((seen.step <= seen.tolerance) | is_circling)
    )
    is_near = is_coarse & ((is_slow & (reach <= last_reach)) | (left <= 1))
    width = old.width
    if objective.loss is not SQUARED:
        # A mean length is 0.8 deviations. As a power of sqrt(2), the width has no derivative.
        sigma = sums.heeded_lengths / jnp.maximum(sums.heeded, 1e-30) / 0.8
        width = objective.loss.tuning * jnp.maximum(sigma, seen.enough)
        width = jnp.exp2(jnp.round(2 * jnp.log2(width)) / 2)
    going = new._replace(
        phase=jnp.where(is_near | is_settled, old.phase + 1, old.phase),
        reach=jnp.where(left > 0, reach, last_reach),
        width=jnp.where(is_settled, old.width, width),
        last_step=jnp.where(is_near, jnp.inf, seen.step),
        pairings_left=left,
        polishing_left=jnp.full_like(left, _MOST_POLISHING),
        drift=jnp.zeros_like(left),
    )
    # With too few pairs no step is taken, nor after the last iteration, whose pairs are then fresh.
    fewest = jnp.where(is_coarse, 3 * len(objective.model.free), objective.model.min_points)
    halted = old._replace(phase=jnp.where(is_coarse, old.phase + 1, _DONE))
    return where((sums.pairs < fewest) | (left < 0), halted, going)


def _after_polishing(old: _State, new: _State, seen: _Progress) -> _State:
    drift, left = old.drift + seen.step, old.polishing_left - 1
    is_exact = (seen.step**2 <= seen.enough * old.last_step) | (seen.step >= old.last_step)
    # Short steps that add up to a long way show that the pairs had not settled after all.
    is_adrift = drift > seen.tolerance
    is_done = (is_exact | (left <= 0)) & ~is_adrift
    phase = jnp.where(is_adrift, _FINE, jnp.where(is_done, _DONE, old.phase))
    return new._replace(
        phase=phase, polishing_left=left, drift=drift, converged=is_done.astype(left.dtype)
    )


def _step(equations: Equations, total: Array, phase: Array, objective: Objective) -> vec3.Vec:
    damping = [jnp.where(phase == _COARSE, _COARSE_DAMPING * total, _DAMPING * total)] * len(
        equations.normal
    )
    if objective.model.scales:  # wrong pairs would shrink the source to a point
        damping[-1] = jnp.where(phase == _COARSE, total / 4, damping[-1])
    damped = [[*row[:-1], row[-1] + own] for row, own in zip(equations.normal, damping)]
    # Reweighting alone falls short of the minimum, by the loss's mean curvature.
    curvature = jnp.clip(Sums(*equations.more).curvature, total / 2, total)
    longer = jnp.where(phase == _POLISHING, total / curvature, 1)
    return [longer * d for d in elimination.solve(damped, equations.gradient)]
