"""`fit`: its options, and the way of a batch to the kernel that they choose."""

from collections.abc import Callable
from functools import partial

import jax

from cloudreg_kernels.classical import methods as classical
from cloudreg_kernels.closed_form import solver
from cloudreg_kernels.closed_form.rotations import SOLVERS
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import Budget, cores, each_problem
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import SOLVED_MODELS, Model
from cloudreg_kernels.core.transforms import ArrayLike, Similarity

METHODS = (*SOLVERS, *classical.METHODS)
SCALES = ("least-squares", "symmetric")

# The closed form is one loop, which gains nothing from a cache; its tiles only bound the memory.
_CLOSED_FORM_TILE = 1 << 18
# XLA shares a loop among the cores only when each gets some hundred kilobytes of it.
_CLASSICAL_TILE_PER_CORE = 16384
_BYTES_A_POINT = 64


def fit(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: str = "similarity",
    method: str = "horn",
    scale: str = "least-squares",
) -> Fit[Similarity]:
    """`cloudreg.fit` without the NumPy layer: it computes in the dtype of its input.

    The arguments, the result and the errors are those of `cloudreg.fit`.

    Examples:
        >>> import numpy as np
        >>> import jax.numpy as jnp
        >>> import cloudreg_kernels
        >>> source = jnp.asarray(np.random.default_rng(0).normal(size=(20, 3)), jnp.float32)
        >>> found = cloudreg_kernels.fit(source, 2 * source)
        >>> print(f"{found.transform.scale:.3f}", found.transform.scale.dtype)
        2.000 float32
    """
    check_options(model, method, scale)
    inputs = problems.checked(problems.given(source=source, target=target, weights=weights))
    check_size(method, inputs)
    return _fit(inputs, SOLVED_MODELS[model], method, scale)


def fit_in_place(read: Callable[[], problems.Inputs], model: str, method: str, scale: str) -> Fit:
    """`fit` for the NumPy layer, of the float64 arrays with one batch axis that `read` gives."""
    if method != "horn":
        return fit(**read(), model=model, method=method, scale=scale)

    def points() -> tuple[jax.Array, jax.Array, jax.Array | None]:
        inputs = read()
        return inputs["source"], inputs["target"], inputs.get("weights")

    return solver.solve_in_one_pass(points, SOLVED_MODELS[model], scale)


def check_options(model: str, method: str, scale: str = SCALES[0]) -> None:
    check_choice("model", model, SOLVED_MODELS)
    check_choice("method", method, METHODS)
    check_choice("scale", scale, SCALES)
    if method not in SOLVERS and model not in ("similarity", "rigid"):
        raise CloudregError(f"method {method} fits only the similarity and rigid models")


def check_size(method: str, inputs: problems.Inputs) -> None:
    """Refuse over three points for a three-point method, unless weights may remove the others."""
    n = problems.batch_shape(inputs)[1]
    if method in classical.THREE_POINT and n > 3 and "weights" not in inputs:
        raise CloudregError(f"method {method} takes exactly three points; got {n}")


@partial(jax.jit, static_argnums=(1, 2, 3))
def _fit(inputs: problems.Inputs, model: Model, method: str, scale: str) -> Fit:
    solve: Callable[..., Fit] = solver.solve
    budget = Budget(_BYTES_A_POINT // 4, problems=_CLOSED_FORM_TILE)  # it keeps nothing per point
    if method not in SOLVERS:
        solve, bulk = classical.solve, classical.METHODS[method].bulk
        budget = Budget(_BYTES_A_POINT * bulk, problems=_CLASSICAL_TILE_PER_CORE * cores() // bulk)
    return each_problem(
        lambda p: solve(**p, model=model, method=method, scale=scale), inputs, budget
    )
