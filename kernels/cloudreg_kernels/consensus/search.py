"""The search for the best hypothesis, in rounds of fixed shape."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.classical import methods as classical
from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.closed_form.triangle import triangle_fit
from cloudreg_kernels.consensus.matches import Matches, points_at, pose_of, squared_residuals
from cloudreg_kernels.consensus.samples import screened_samples
from cloudreg_kernels.core.batching import on_cpu
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.sharding import varying_like
from cloudreg_kernels.numerics.fusion import in_one_loop

# Hypotheses a round, and tries for each. The opening round settles problems with up to about
# 60% of wrong matches; the later ones suit a screen that stops nearly every sample.
_OPENING_ROUND = (16, 16)
_LATER_ROUND = (128, 64)
_GPU_PROBLEMS_AT_ONCE = 256
_SCORED_AT_ONCE = 2048  # matches; bounds the table of residuals
_TRIANGLES = {scales: partial(triangle_fit, scales=scales) for scales in (False, True)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    log_miss: Array  # log(1 - confidence)
    max_samples: Array  # int32
    seed: Array  # uint32
    method: str = field(metadata={"static": True})  # the solver of a sample
    tile_points: int = field(metadata={"static": True})  # over all problems under way, on a CPU


class Search(NamedTuple):
    """The state of one problem's search."""

    best: Array  # (12,) a pose
    score: Array  # the sum of threshold^2 - residual^2 over the best one's inliers
    inliers: Array  # their number
    drawn: Array  # samples examined
    counter: Array  # the number of the next draw


def search(matches: Matches, sound: Array, model: Model, settings: Settings) -> Search:
    """Draw samples for a batch of problems until each `sound` one meets its confidence.

    After one round for all, only unfinished problems are worked on: a hard problem costs its own
    time and no other's, and its result does not depend on its neighbours.
    """
    size, dtype = len(sound), matches.points.dtype
    nothing = jnp.full((size, 12), jnp.nan, dtype)
    zero = jnp.zeros(size, jnp.int32)
    state = Search(nothing, zero.astype(dtype), zero, zero, zero.astype(jnp.uint32))
    state = varying_like(state, matches)
    advance = partial(_round, model=model, settings=settings)
    state = jax.vmap(partial(advance, shape=_OPENING_ROUND))(matches, state)
    at_once = 1 if on_cpu() else min(size, _GPU_PROBLEMS_AT_ONCE)

    def unfinished(state: Search, size: Array) -> Array:
        needed = samples_needed(state.inliers, size, model, settings)
        return (state.drawn.astype(dtype) < needed) & (state.drawn < settings.max_samples)

    def finish(own: Matches, state: Search, active: Array) -> Search:
        return lax.while_loop(
            lambda state: active & unfinished(state, own.size),
            partial(advance, own, shape=_LATER_ROUND),
            state,
        )

    def step(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        state, todo = carry
        if at_once == 1:  # without a batch axis, XLA's gathers need no table of indices
            picked, finish_picked = jnp.argmax(todo), finish
        else:
            picked, finish_picked = lax.top_k(todo.astype(dtype), at_once)[1], jax.vmap(finish)
        end = finish_picked(*jax.tree.map(lambda leaf: leaf[picked], (matches, state, todo)))
        state = jax.tree.map(lambda whole, part: whole.at[picked].set(part), state, end)
        return state, todo.at[picked].set(False)

    todo = sound & unfinished(state, matches.size)
    return lax.while_loop(lambda carry: carry[1].any(), step, (state, todo))[0]


def samples_needed(inliers: Array, size: Array, model: Model, settings: Settings) -> Array:
    """Draws, without replacement, that hold an all-inlier sample at the stated confidence."""
    dtype = settings.log_miss.dtype
    good, total = jnp.maximum(inliers, model.min_points).astype(dtype), size.astype(dtype)
    chance = jnp.ones_like(good)
    for k in range(model.min_points):
        chance *= (good - k) / jnp.maximum(total - k, 1)
    return settings.log_miss / jnp.log1p(-jnp.minimum(chance, 1))


def _round(
    matches: Matches, state: Search, model: Model, settings: Settings, shape: tuple[int, int]
) -> Search:
    slots, tries = shape
    samples, drawn = screened_samples(matches, model, settings.seed, state.counter, slots, tries)
    hypotheses = _hypotheses(points_at(matches.points, samples), model, settings.method)
    scores = _scores(hypotheses, matches)
    best = jnp.where(scores.max() > state.score, hypotheses[:, jnp.argmax(scores)], state.best)
    agree = squared_residuals(best, matches.points) <= matches.threshold**2
    inliers = jnp.sum(agree, dtype=jnp.int32)
    score = jnp.maximum(scores.max(), state.score)
    return Search(best, score, inliers, state.drawn + drawn, state.counter + slots * tries)


def _hypotheses(samples: Array, model: Model, method: str) -> Array:
    """A pose (12, slots) for each sample (6, min_points, slots).

    One that the method cannot solve scores nothing, so needs no status.
    """
    if method == "horn" and model.tilts:
        corners = [list(corner) for corner in samples.swapaxes(0, 1)]
        return jnp.stack(in_one_loop(_TRIANGLES[model.scales], corners))
    source, target = samples[:3].T, samples[3:].T
    if method == "horn":
        return pose_of(solve(source, target, model=model).transform)
    ones = jnp.ones(3, source.dtype)
    one = partial(classical.unchecked, weights=ones, model=model, method=method)
    return pose_of(jax.vmap(one)(source, target).transform)


def _scores(hypotheses: Array, matches: Matches) -> Array:
    """MSAC's truncated quadratic score, a block of matches at a time."""

    def of_block(points: Array) -> Array:
        margin = matches.threshold**2 - squared_residuals(hypotheses, points)
        return jnp.sum(jnp.where(margin > 0, margin, 0), -1)

    if (n := matches.points.shape[1]) <= _SCORED_AT_ONCE:
        return of_block(matches.points)
    padded = jnp.pad(matches.points, [(0, 0), (0, -n % _SCORED_AT_ONCE)], constant_values=jnp.nan)
    return lax.map(of_block, padded.reshape(6, -1, _SCORED_AT_ONCE).swapaxes(0, 1)).sum(0)
