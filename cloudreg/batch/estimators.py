"""The public estimators: NumPy in and float64 out, or JAX in and JAX out."""

from functools import partial
from typing import Any

import jax
import numpy as np

from cloudreg.batch import chunks
from cloudreg.batch.device import LAPACK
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
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares import adjustment, refinement
from cloudreg_kernels.least_squares.adjustment import Refined

_FIT_CHUNK, _RANSAC_CHUNK_A_CORE, _ADJUSTMENT_CHUNK = 1 << 20, 1 << 17, 1 << 14  # points


def fit(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    model: str = "similarity",
    method: str = "horn",
    scale: str = "least-squares",
) -> Fit:
    """Minimise sum_i w_i |s R x_i + t - y_i|^2 for every problem of a batch, in closed form.

    Args:
        source: The x_i, shape (..., n, 3). Leading axes are the batch, and broadcast.
        target: The y_i, row for row.
        weights: The w_i, shape (..., n). A weight of 0 removes its point, even a NaN.
        model: "similarity", "rigid", "levelled" (yaw and shift), "levelled-scale" or
            "translation".
        method: "horn", the tuned path, or "umeyama", the plain SVD. For similarity and rigid
            also "polar", "schut-iterative", "schut-1968", "schut-1972", "oswal" and "blais", and
            for exactly three points "triad" and "hashemi".
        scale: "least-squares", or "symmetric", for which the reverse fit is the exact inverse.

    Returns:
        `transform`, `rmse` and `status` for each problem.
    """
    inputs = problems.given(source=source, target=target, weights=weights)
    fitting.check_options(model, method, scale)
    if method in THREE_POINT and not holds_jax(inputs):  # before padding brings weights
        fitting.check_size(method, {name: host_array(name, a) for name, a in inputs.items()})
    options = {"model": model, "method": method, "scale": scale}
    if method == "umeyama" and not holds_jax(inputs):
        return chunks.run(_fit_alone, inputs, _FIT_CHUNK, False, **options)
    return chunks.run(fitting.fit, inputs, _FIT_CHUNK, True, **options)


def _fit_alone(**arguments: Any) -> Fit:
    with LAPACK:
        return jax.block_until_ready(fitting.fit(**arguments))


def ransac(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    threshold: Any,
    model: str = "similarity",
    method: str = "horn",
    confidence: float = 0.999,
    seed: int = 0,
    max_samples: int = estimate.MAX_SAMPLES,
) -> RobustFit:
    """Fit matches of which most may be wrong.

    Args:
        source, target, model: As for `fit`.
        weights: They weight the refit. Every match of positive weight is drawn alike.
        threshold: The longest residual of an inlier, in the target's units; one, or one for
            each problem.
        method: The solver of a sample: "horn", "triad" or "hashemi". The refit is least squares.
        confidence: The search stops when it has drawn a sample of inliers with this probability.
        seed: The same input and seed give the same result, in any batch.
        max_samples: If the search ends here instead, the status is NOT_CONVERGED.

    Returns:
        `transform`, `inliers`, `rmse` and `status` for each problem. The status is NO_CONSENSUS
        where unrelated points would have agreed as well.
    """
    inputs = problems.given(source=source, target=target, weights=weights, threshold=threshold)
    problems.check_range("threshold", threshold)
    options = {"confidence": confidence, "seed": seed, "max_samples": max_samples}
    chunk = tile = estimate.SHARED_TILE
    if isinstance(source, np.ndarray) and source.size >= 3 * _RANSAC_CHUNK_A_CORE * cores():
        chunk, tile = _RANSAC_CHUNK_A_CORE, estimate.OWN_TILE
    kernel = partial(estimate.in_tiles, tile)
    return chunks.run(kernel, inputs, chunk, False, model=model, method=method, **options)


def refine(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    initial: Any = None,
    model: str = "similarity",
    loss: str = "squared",
    loss_scale: Any = None,
    source_sigma: Any = None,
    target_sigma: Any = None,
    source_cov: Any = None,
    target_cov: Any = None,
) -> Refined:
    """Adjust matched points by Gauss-Newton, with a robust loss and errors in both systems.

    Args:
        source, target, weights, model: As for `fit`.
        initial: A `Similarity` or 4x4 matrices. By default the start comes from `fit`.
        loss: "squared", "huber", "cauchy", "tukey" or "geman-mcclure".
        loss_scale: The residual length at which the loss bends: in standard deviations where
            those are given, otherwise in the target's units. By default, from the residuals.
        source_sigma, target_sigma: Standard deviations, which broadcast against the points.
            Where only one system has errors stated, the other is exact.
        source_cov, target_cov: Covariances (..., n, 3, 3), instead of standard deviations.

    Returns:
        `transform`, `rmse`, `covariance`, `sigma0`, `status`, `target_residuals` and
        `source_residuals` for each problem.
    """
    inputs = adjustment.given(
        source=source,
        target=target,
        weights=weights,
        initial=initial.matrix if isinstance(initial, Similarity) else initial,
        loss_scale=loss_scale,
        source_sigma=source_sigma,
        target_sigma=target_sigma,
        source_cov=source_cov,
        target_cov=target_cov,
    )
    return chunks.run(refinement.refine, inputs, _ADJUSTMENT_CHUNK, model=model, loss=loss)


def fit_conformal(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    loss: str = "squared",
    loss_scale: Any = None,
    source_sigma: Any = None,
    target_sigma: Any = None,
    source_cov: Any = None,
    target_cov: Any = None,
) -> ConformalFit:
    """Fit Baetslé's ten-parameter conformal map, which bends a set without shearing it.

    The arguments are those of `refine`. Four points are needed, not all on one circle.

    Returns:
        What `refine` does, with a `Conformal` for the transform and a 10x10 covariance.
        `f_statistic` and `p_value` test the bend against the plain similarity. The status is
        NEAR_POLE where the map's pole lies in or near the source.
    """
    errors = {"source_sigma": source_sigma, "target_sigma": target_sigma}
    errors |= {"source_cov": source_cov, "target_cov": target_cov}
    inputs = adjustment.given(
        source=source, target=target, weights=weights, loss_scale=loss_scale, **errors
    )
    return chunks.run(conformal.fit_conformal, inputs, _ADJUSTMENT_CHUNK, loss=loss)
