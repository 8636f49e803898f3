"""The classical methods as options of `fit`, each with a check on where it breaks down."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cloudreg_kernels.classical import hashemi, horn, schut
from cloudreg_kernels.classical.pair import Answer, PointSets, rounding_floor
from cloudreg_kernels.closed_form import solver
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core import vec3
from cloudreg_kernels.core.batching import first_status, nan_unless, select
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.status import Status, has_transform
from cloudreg_kernels.core.transforms import Similarity, matmul


class Method(NamedTuple):
    answer: Callable[[PointSets], Answer]
    fewest: int = 3
    bulk: int = 16  # its temporaries, as a multiple of the tuned path's


METHODS = {
    "polar": Method(horn.polar),
    "triad": Method(horn.triad),
    "schut-iterative": Method(schut.iterative),
    "schut-1968": Method(schut.of_1968),
    "schut-1972": Method(schut.of_1972),
    "oswal": Method(schut.oswal, fewest=4),
    "blais": Method(schut.blais, fewest=4),
    "hashemi": Method(hashemi.solve, bulk=512),
}
THREE_POINT = ("triad", "hashemi")

# A method has broken down where it leaves so many times the least possible residual: with any
# rotation, or with one that is also far from the best. Schut accepts up to about 28 times and 0.4°.
_HOPELESS, _POOR, _FAR = 30, 6, 0.035


def solve(
    source: Array,
    target: Array,
    weights: Array | None = None,
    *,
    model: Model,
    method: str,
    scale: str = "least-squares",
) -> Fit:
    """Fit a batch (b, n, 3) by a classical method, and check each answer against least squares.

    The least-squares fit judges the input and the answer. It is returned itself only for points
    on a line, which no method solves, under the status COLLINEAR.
    """
    best = solver.solve(source, target, weights, model=model, scale=scale)
    weights = jnp.ones(source.shape[:-1], source.dtype) if weights is None else weights
    sound = best.status == Status.OK.value
    points = source, target, weights
    points = select(sound, points, lax.stop_gradient(points))  # keeps their NaN out of gradients
    own = jax.vmap(partial(unchecked, model=model, method=method, scale=scale))(*points)

    gap = own.transform.rotation - best.transform.rotation
    angle = jnp.sqrt(jnp.sum(gap * gap, (-2, -1)) / 2)
    worse = (own.rmse > _HOPELESS * best.rmse) & (angle > rounding_floor(angle) / 30)
    poor = (own.rmse > _POOR * best.rmse) & (angle > _FAR)
    count = jnp.sum(weights != 0, -1)
    status = first_status(
        (count < METHODS[method].fewest, Status.TOO_FEW_POINTS),
        (sound & (count > 3) & (method in THREE_POINT), Status.SINGULAR),
        (sound & (worse | poor | ~jnp.isfinite(own.rmse)), Status.SINGULAR),
        otherwise=jnp.where(sound, own.status, best.status),
    )
    result = select(sound, (own.transform, own.rmse), (best.transform, best.rmse))
    return Fit(*nan_unless(has_transform(status), result), status)


def unchecked(
    source: Array,
    target: Array,
    weights: Array,
    *,
    model: Model,
    method: str,
    scale: str = "least-squares",
) -> Fit:
    """Fit one problem by a classical method, with no check of its answer."""
    pair = PointSets.of(source, target, weights)
    answer = METHODS[method].answer(pair)
    turned = matmul(pair.x, answer.rotation.T)
    if not model.scales:
        factor = pair.source_radius / pair.target_radius
    elif scale == "symmetric":
        factor = jnp.ones_like(pair.source_radius)
    elif answer.scale is None:
        factor = jnp.sum(pair.weights[:, None] * pair.y * turned)
    else:
        factor = answer.scale

    offset = jnp.zeros(3, source.dtype)
    if answer.anchor:
        offset = answer.anchor[1] - factor * matmul(answer.rotation, answer.anchor[0])
    misfit = pair.y - factor * turned - offset
    rmse = pair.target_radius * vec3.safe_sqrt(jnp.sum(pair.weights[:, None] * misfit * misfit))
    ratio = (
        factor * pair.target_radius / pair.source_radius if model.scales else jnp.ones_like(rmse)
    )
    carried = ratio * matmul(answer.rotation, pair.source_mean)
    translation = pair.target_mean + pair.target_radius * offset - carried
    status = first_status(
        (~answer.regular | ~(factor > 0), Status.SINGULAR),
        (~jnp.asarray(answer.converged), Status.NOT_CONVERGED),
    )
    return Fit(Similarity(ratio, answer.rotation, translation), rmse, status)
