"""The public estimators: NumPy in and float64 out, or JAX in and JAX out."""

import threading
from typing import Any

import jax

from cloudreg.batch import chunks
from cloudreg_kernels import closed_form, problems, refinement
from cloudreg_kernels.closed_form import Fit
from cloudreg_kernels.consensus import estimate
from cloudreg_kernels.consensus.estimate import RobustFit
from cloudreg_kernels.dtypes import holds_jax
from cloudreg_kernels.refinement import Refined
from cloudreg_kernels.transforms import Similarity

_FIT_CHUNK = 1 << 19
_LAPACK = threading.Lock()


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
        method: "horn", the tuned path, or "umeyama", the plain SVD.
        scale: "least-squares", or "symmetric", for which the reverse fit is the exact inverse.

    Returns:
        `transform`, `rmse` and `status` for each problem.
    """
    inputs = problems.given(source=source, target=target, weights=weights)
    closed_form.check_options(model, method, scale)
    options = {"model": model, "method": method, "scale": scale}
    if method == "umeyama" and not holds_jax(inputs):
        return chunks.run(_fit_alone, inputs, _FIT_CHUNK, False, **options)
    return chunks.run(closed_form.fit, inputs, _FIT_CHUNK, True, **options)


def _fit_alone(**arguments: Any) -> Fit:
    """LAPACK's batch takes every core, and two at once can wait on each other for ever."""
    with _LAPACK:
        return jax.block_until_ready(closed_form.fit(**arguments))


def ransac(
    source: Any,
    target: Any,
    weights: Any = None,
    *,
    threshold: Any,
    model: str = "similarity",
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
        confidence: The search stops when it has drawn a sample of inliers with this probability.
        seed: The same input and seed give the same result, in any batch.
        max_samples: If the search ends here instead, the status is NOT_CONVERGED.

    Returns:
        `transform`, `inliers`, `rmse` and `status` for each problem. The status is NO_CONSENSUS
        where unrelated points would have agreed as well.
    """
    inputs = problems.given(source=source, target=target, weights=weights, threshold=threshold)
    problems.check_range("threshold", threshold)
    options = {"model": model, "confidence": confidence, "seed": seed, "max_samples": max_samples}
    return chunks.run(estimate.ransac, inputs, 1 << 15, False, **options)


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
    inputs = problems.given(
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
    if loss_scale is not None:
        problems.check_range("loss_scale", loss_scale)
    return chunks.run(refinement.refine, inputs, 1 << 14, model=model, loss=loss)
