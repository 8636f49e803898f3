"""The public estimators: NumPy in and float64 out, or JAX in and JAX out."""

from functools import partial
from typing import Any

import jax
import numpy as np

from cloudreg.batch import chunks, single
from cloudreg.batch.device import LAPACK
from cloudreg.batch.programs import tuned
from cloudreg_kernels.classical.methods import THREE_POINT
from cloudreg_kernels.closed_form import fitting
from cloudreg_kernels.closed_form.solver import Fit
from cloudreg_kernels.conformal import estimate as conformal
from cloudreg_kernels.conformal.estimate import ConformalFit
from cloudreg_kernels.consensus import estimate
from cloudreg_kernels.consensus.estimate import RobustFit
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.batching import cores
from cloudreg_kernels.core.dtypes import holds_jax, host_array
from cloudreg_kernels.core.errors import check_choice
from cloudreg_kernels.core.models import SOLVED_MODELS
from cloudreg_kernels.core.transforms import ArrayLike, Similarity
from cloudreg_kernels.least_squares import adjustment, refinement
from cloudreg_kernels.least_squares.adjustment import Refined
from cloudreg_kernels.least_squares.losses import LOSSES

_FIT_CHUNK, _RANSAC_CHUNK_A_CORE, _ADJUSTMENT_CHUNK = 1 << 20, 1 << 17, 1 << 14  # points


def fit(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: str = "similarity",
    method: str = "horn",
    scale: str = "least-squares",
) -> Fit[Similarity]:
    """Fit a transform to matched points by least squares, for every problem of a batch.

    It minimises `sum_i w_i |s R x_i + t - y_i|^2` in closed form.

    Args:
        source: The x_i, shape (..., n, 3). Leading axes are the batch, and broadcast.
        target: The y_i, row for row.
        weights: The w_i, shape (..., n). A weight of 0 removes its point, even a NaN.
        model: "similarity", "rigid", "levelled" (yaw and shift), "levelled-scale",
            "translation", or "rotation" (about the origin, for directions).
        method: "horn", the tuned path, or "umeyama", the plain SVD. For similarity and rigid
            also "polar", "schut-iterative", "schut-1968", "schut-1972", "oswal" and "blais", and
            for exactly three points "triad" and "hashemi".
        scale: "least-squares", or "symmetric", for which the reverse fit is the exact inverse.

    Returns:
        `transform`, `rmse` and `status` for each problem.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> found = cloudreg.fit(source, [2 * source, 3 * source])
        >>> found.transform.scale.round(9)
        array([2., 3.])
    """
    fitting.check_options(model, method, scale)
    if method == "horn" and single.is_one(source, target, weights):
        return single.fit(source, target, weights, model, scale)  # type: ignore[arg-type]
    inputs = problems.given(source=source, target=target, weights=weights)
    if method in THREE_POINT and not holds_jax(inputs):  # before padding brings weights
        fitting.check_size(method, {name: host_array(name, a) for name, a in inputs.items()})
    options: dict[str, Any] = {"model": model, "method": method, "scale": scale}
    if method == "umeyama" and not holds_jax(inputs):
        return chunks.run(_fit_alone, inputs, _FIT_CHUNK, None, **options)
    return chunks.run(
        partial(tuned, fitting.fit), inputs, _FIT_CHUNK, fitting.fit_in_place, **options
    )


def _fit_alone(**arguments: Any) -> Fit:
    with LAPACK:
        return jax.block_until_ready(fitting.fit(**arguments))


def ransac(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    threshold: ArrayLike,
    scores: ArrayLike | None = None,
    model: str = "similarity",
    method: str = "horn",
    confidence: float = 0.999,
    seed: int | jax.Array = 0,
    max_samples: int = estimate.MAX_SAMPLES,
) -> RobustFit:
    """Fit a transform to matches of which most may be wrong.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: Their matches, row for row.
        weights: Shape (..., n), for the final fit. They do not guide the sampling.
        threshold: The longest residual of an inlier, in the target's units: one value, or one for
            each problem.
        scores: Shape (..., n). The matcher's confidence in each match, of which only the order
            counts. A quarter of the samples come from the best.
        model: As for `fit`.
        method: The solver of a sample: "horn", "triad" or "hashemi". The final fit is always by
            least squares.
        confidence: The search stops when it has drawn a sample of inliers with this probability.
        seed: An integer or a JAX key. The same input and seed give the same result, in any batch.
        max_samples: If the search ends here instead, the status is NOT_CONVERGED.

    Returns:
        `transform`, `inliers`, `rmse` and `status` for each problem. The status is NO_CONSENSUS
        where unrelated points would have agreed as well.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> target = 2 * source
        >>> target[:5] = source[5:10]
        >>> int(cloudreg.ransac(source, target, threshold=0.01).inliers.sum())
        15
    """
    inputs = estimate.given(source, target, weights, threshold, scores)
    chunk = tile = estimate.SHARED_TILE
    if isinstance(source, np.ndarray) and source.size >= 3 * _RANSAC_CHUNK_A_CORE * cores():
        chunk, tile = _RANSAC_CHUNK_A_CORE, estimate.OWN_TILE
    settings = estimate.settings_for(model, method, confidence, seed, max_samples, tile)
    kernel = partial(tuned, estimate.with_settings)
    return chunks.run(kernel, inputs, chunk, is_slow=True, settings=settings, model=model)


def refine(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    initial: Similarity | ArrayLike | None = None,
    target_normals: ArrayLike | None = None,
    model: str = "similarity",
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
    source_cov: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
) -> Refined[Similarity]:
    """Adjust matched points by Gauss-Newton, with a robust loss and errors in both systems.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.
        initial: A `Similarity` or 4x4 matrices. By default the start comes from `fit`.
        target_normals: Shape (..., n, 3), of any length and sign. Only the misfits along them
            count, so each point may slide in its target's plane.
        model: As for `fit`.
        loss: "squared", "huber", "cauchy", "tukey" or "geman-mcclure".
        loss_scale: The residual length at which the loss bends: in standard deviations where
            those are given, otherwise in the target's units. By default, from the residuals.
        source_sigma: Standard deviations of the source, which broadcast against the points. Where
            only one system has errors stated, the other is exact.
        target_sigma: The same for the target.
        source_cov: Covariances (..., n, 3, 3) of the source, instead of standard deviations.
        target_cov: The same for the target.

    Returns:
        `transform`, `rmse`, `covariance`, `sigma0`, `status`, `target_residuals` and
        `source_residuals` for each problem.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        The centroid of 20 points is known sqrt(20) times as well as each of them:

        >>> import numpy as np
        >>> import cloudreg
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> found = cloudreg.refine(source, 2 * source, target_sigma=0.01)
        >>> print(f"{np.sqrt(20 * found.covariance[0, 0]):.4f}")
        0.0100
    """
    inputs = adjustment.given(
        source=source,
        target=target,
        weights=weights,
        target_normals=target_normals,
        initial=initial.matrix if isinstance(initial, Similarity) else initial,
        loss_scale=loss_scale,
        source_sigma=source_sigma,
        target_sigma=target_sigma,
        source_cov=source_cov,
        target_cov=target_cov,
    )
    check_choice("model", model, SOLVED_MODELS)
    check_choice("loss", loss, LOSSES)
    kernel = partial(tuned, refinement.refine)
    return chunks.run(kernel, inputs, _ADJUSTMENT_CHUNK, model=model, loss=loss)


def fit_conformal(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    source_sigma: ArrayLike | None = None,
    target_sigma: ArrayLike | None = None,
    source_cov: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
) -> ConformalFit:
    """Fit Baetslé's ten-parameter conformal map, which bends a set without shearing it.

    It needs four points that are not all on one circle.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: The same points in the other system, row for row.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.
        loss: As for `refine`.
        loss_scale: As for `refine`.
        source_sigma: As for `refine`.
        target_sigma: As for `refine`.
        source_cov: As for `refine`.
        target_cov: As for `refine`.

    Returns:
        What `refine` does, with a `Conformal` for the transform and a 10x10 covariance.
        `f_statistic` and `p_value` test the bend against the plain similarity. The status is
        NEAR_POLE where the map's pole lies in or near the source.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> source = np.random.default_rng(0).normal(size=(20, 3))
        >>> zero = np.zeros(3)
        >>> bend = cloudreg.Conformal(zero, np.array([0, 0, 0.01]), 1.0, np.eye(3), zero)
        >>> found = cloudreg.fit_conformal(source, bend.apply(source))
        >>> print(f"{found.transform.pole[2]:.3f}", found.p_value < 0.05)
        100.000 True
    """
    errors = {"source_sigma": source_sigma, "target_sigma": target_sigma}
    errors |= {"source_cov": source_cov, "target_cov": target_cov}
    inputs = adjustment.given(
        source=source, target=target, weights=weights, loss_scale=loss_scale, **errors
    )
    check_choice("loss", loss, LOSSES)
    return chunks.run(partial(tuned, conformal.fit_conformal), inputs, _ADJUSTMENT_CHUNK, loss=loss)
