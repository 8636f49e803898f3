"""The search for the best hypothesis, in rounds of fixed shape."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.classical import methods as classical
from cloudreg_kernels.closed_form.solver import solve
from cloudreg_kernels.closed_form.triangle import TRIANGLE_FITS
from cloudreg_kernels.consensus.graph import completed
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
# Pairs a round from the graph, and tries for each. Under an unknown scale every pair is linked.
_GRAPH_ROUND = {False: (128, 32), True: (256, 1)}
_REFIT_WIDTHS = (2, 1.5, 1, 1)  # thresholds
_MATCHES_A_SAMPLE = 32  # a pass over so many takes about as long as one sample's screening
_FEW_INLIERS = {False: 512, True: 32}  # with more, plain samples end the search sooner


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
    drawn: Array  # samples examined, with the passes over all matches at their worth
    samples: Array  # those that were whole and drawn evenly
    pairs: Array  # pairs drawn evenly, each times its chance to be completed; a float
    counter: Array  # the number of the next draw


def search(matches: Matches, sound: Array, model: Model, settings: Settings) -> Search:
    """Draw samples for a batch of problems until each `sound` one meets its confidence.

    After one round for all, only unfinished problems are worked on: a hard problem costs its own
    time and no other's, and its result does not depend on its neighbours.
    """
    size, dtype = len(sound), matches.points.dtype
    nothing = jnp.full((size, 12), jnp.nan, dtype)
    zero = jnp.zeros(size, jnp.int32)
    none = zero.astype(dtype)
    state = Search(nothing, none, zero, zero, zero, none, zero.astype(jnp.uint32))
    state = varying_like(state, matches)
    advance = partial(_round, model=model, settings=settings)
    state = jax.vmap(partial(advance, shape=_OPENING_ROUND))(matches, state)
    at_once = 1 if on_cpu() else min(size, _GPU_PROBLEMS_AT_ONCE)

    def unfinished(state: Search, size: Array) -> Array:
        return is_unsure(state, size, model, settings) & (state.drawn < settings.max_samples)

    def later_round(own: Matches, state: Search) -> Search:
        plain = partial(advance, shape=_LATER_ROUND)
        if model.min_points < 3:
            return plain(own, state)
        is_hard = (state.inliers < _FEW_INLIERS[model.scales]) & (
            state.counter > _LATER_ROUND[0] * _LATER_ROUND[1] * model.scales
        )
        by_graph = partial(_graph_round, model=model, settings=settings)
        return lax.cond(is_hard, by_graph, plain, own, state)

    def finish(own: Matches, state: Search, active: Array) -> Search:
        return lax.while_loop(
            lambda state: active & unfinished(state, own.size),
            partial(later_round, own),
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


def is_unsure(state: Search, size: Array, model: Model, settings: Settings) -> Array:
    """Whether the draws so far may have missed a consensus as large as the best."""
    dtype = settings.log_miss.dtype
    good, total = jnp.maximum(state.inliers, model.min_points).astype(dtype), size.astype(dtype)

    def log_miss(count: int, draws: Array) -> Array:
        shares = ((good - k) / jnp.maximum(total - k, 1) for k in range(count))
        each = jnp.log1p(-jnp.minimum(math.prod(shares), 1))
        return jnp.where(draws > 0, draws.astype(dtype) * each, 0)

    return log_miss(model.min_points, state.samples) + log_miss(2, state.pairs) > settings.log_miss


def _round(
    matches: Matches, state: Search, model: Model, settings: Settings, shape: tuple[int, int]
) -> Search:
    found = screened_samples(
        matches, model, settings.seed, state.counter, (model.min_points, *shape)
    )
    hypotheses = _hypotheses(points_at(matches.points, found.indices), model, settings.method)
    return _with_best(hypotheses, matches, state)._replace(
        drawn=state.drawn + found.drawn,
        samples=state.samples + found.even,
        counter=state.counter + math.prod(shape),
    )


def _graph_round(matches: Matches, state: Search, model: Model, settings: Settings) -> Search:
    shape = _GRAPH_ROUND[model.scales]
    pairs = screened_samples(matches, model, settings.seed, state.counter, (2, *shape))
    found = completed(*pairs[:3], matches, state.inliers, model.scales)
    best = jnp.concatenate([pairs.indices, found.third[None]])[:, jnp.argmax(found.score), None]
    work = jnp.sum(found.passes, dtype=jnp.int32) * jnp.minimum(
        matches.size // _MATCHES_A_SAMPLE, 1 << 16
    )
    chance = found.chance.min().astype(state.pairs.dtype)

    def improved() -> Search:
        hypothesis = _hypotheses(points_at(matches.points, best), model, settings.method)
        return _with_best(_refitted(hypothesis, matches, model), matches, state)

    return lax.cond(found.score.max() > 0, improved, lambda: state)._replace(
        drawn=state.drawn + pairs.drawn + work,
        pairs=state.pairs + chance * pairs.even.astype(chance.dtype),
        counter=state.counter + math.prod(shape),
    )


def _refitted(hypothesis: Array, matches: Matches, model: Model) -> Array:
    """A pose (12, 1), and the fits of its inliers under a threshold that narrows to the true one.

    Three noisy matches seldom reach all of their consensus, and a search that knows its true size
    ends far sooner.
    """
    source, target = matches.points[:3].T, matches.points[3:].T

    def step(pose: Array, width: Array) -> tuple[Array, Array]:
        agree = squared_residuals(pose, matches.points) <= (width * matches.threshold) ** 2
        return (
            pose_of(solve(source, target, agree.astype(pose.dtype), model=model).transform),
        ) * 2

    _, fits = lax.scan(step, hypothesis[:, 0], jnp.asarray(_REFIT_WIDTHS, hypothesis.dtype))
    return jnp.concatenate([hypothesis, fits.T], 1)


def _with_best(hypotheses: Array, matches: Matches, state: Search) -> Search:
    """The state with the best of these poses (12, slots), if that is better."""
    scores = _scores(hypotheses, matches)
    best = jnp.where(scores.max() > state.score, hypotheses[:, jnp.argmax(scores)], state.best)
    agree = squared_residuals(best, matches.points) <= matches.threshold**2
    score, inliers = jnp.maximum(scores.max(), state.score), jnp.sum(agree, dtype=jnp.int32)
    return state._replace(best=best, score=score, inliers=inliers)


def _hypotheses(samples: Array, model: Model, method: str) -> Array:
    """A pose (12, slots) for each sample (6, min_points, slots).

    One that the method cannot solve scores nothing, so needs no status.
    """
    if method == "horn" and model.min_points == 3:
        corners = [list(corner) for corner in samples.swapaxes(0, 1)]
        return jnp.stack(in_one_loop(TRIANGLE_FITS[model.scales], corners))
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
