"""The public functions for clouds with no matches: NumPy in and float64 out, or JAX in and out."""

from functools import partial

import numpy as np

from cloudreg.batch import blocks
from cloudreg.batch.programs import tuned
from cloudreg_kernels.core.transforms import ArrayLike, NumpyOrJax, Similarity
from cloudreg_kernels.icp import estimate
from cloudreg_kernels.icp.estimate import Aligned
from cloudreg_kernels.neighbours import clouds
from cloudreg_kernels.neighbours.clouds import Neighbours

_SEARCHED = ("points", "weights")


def nearest(
    query: ArrayLike,
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    k: int = 1,
    max_distance: ArrayLike = np.inf,
) -> Neighbours:
    """Find each query's nearest points, exactly.

    Args:
        query: Shape (..., m, 3). Leading axes are the batch, and broadcast.
        points: Shape (..., n, 3). One that is not finite is never found.
        weights: Shape (..., n). A weight of 0 removes its point.
        k: How many to find, up to 4,096.
        max_distance: Points at this distance or beyond are left out: one value, or one for each
            problem.

    Returns:
        `indices` and `distances`, each (..., m, k), from the nearest. They are -1 and infinity
        where there is none.

    Raises:
        CloudregError: A shape or an option is wrong.

    Examples:
        >>> import cloudreg
        >>> indices, distances = cloudreg.nearest([[0, 0, 0]], [[9, 9, 9], [3, 4, 0]])
        >>> print(indices, distances)
        [[1]] [[5.]]
    """
    inputs = clouds.nearest_inputs(query, points, weights, k, max_distance)
    return blocks.run(partial(tuned, clouds.nearest), inputs, clouds.NEAREST, _SEARCHED, k=int(k))


def normals(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    k: int = 20,
    viewpoint: ArrayLike | None = None,
) -> NumpyOrJax:
    """Find the normal of the least-squares plane through each point's nearest.

    Args:
        points: Shape (..., n, 3). Leading axes are the batch, and broadcast.
        weights: Shape (..., n). A weight of 0 removes its point.
        k: The points of a plane, with the point itself.
        viewpoint: Shape (..., 3). The normals are turned towards it, and else have any sign.

    Returns:
        Unit vectors (..., n, 3). They are NaN at a point that is removed or not finite, and where
        its neighbours lie on one line.

    Raises:
        CloudregError: A shape or an option is wrong.

    Examples:
        >>> import cloudreg
        >>> floor = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]
        >>> print(cloudreg.normals(floor, viewpoint=[0, 0, -2])[:, 2])
        [-1. -1. -1. -1.]
    """
    inputs = clouds.normals_inputs(points, weights, k, viewpoint)
    return blocks.run(partial(tuned, clouds.normals), inputs, clouds.NORMALS, _SEARCHED, k=int(k))


def icp(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    target_weights: ArrayLike | None = None,
    target_normals: ArrayLike | None = None,
    initial: Similarity | ArrayLike | None = None,
    model: str = "rigid",
    metric: str = "plane",
    max_distance: ArrayLike | None = None,
    loss: str = "cauchy",
    max_iterations: int = estimate.MAX_ITERATIONS,
) -> Aligned:
    """Bring clouds with no matches together by iterated closest points, for a whole batch.

    It finds the minimum that is nearest to the start. Whether that is the right one shows in
    `fitness` and `rmse`, and not in the status.

    Args:
        source: Points (..., n, 3). Leading axes are the batch, and broadcast.
        target: Points (..., m, 3). One that many problems share is prepared once.
        weights: Shape (..., n). A weight of 0 removes its point, even a NaN.
        target_weights: The same for the target, (..., m). A pair has the product of the two.
        target_normals: Shape (..., m, 3), of any length and sign. By default they come from each
            point's ten nearest.
        initial: A `Similarity` or 4x4 matrices, which broadcast too. By default the identity.
        model: As for `fit`.
        metric: "point", the distance from the partner; "plane", that from its plane; or "gicp",
            which weighs the misfit by the planes of both.
        max_distance: Points are paired only if they are nearer: one value, or one for each
            problem. By default it shrinks from no limit to 2.5 times the target's spacing.
        loss: As for `refine`. Its width follows the residuals.
        max_iterations: If the pairs still change after so many, the status is NOT_CONVERGED.

    Returns:
        `transform`, `rmse`, `fitness`, `covariance`, `iterations` and `status` for each problem.
        The status is NO_CONSENSUS where too few points have a partner.

    Raises:
        CloudregError: A shape or an option is wrong. Bad numbers get a status instead.

    Examples:
        >>> import numpy as np
        >>> import cloudreg
        >>> x, y = np.random.default_rng(0).uniform(-1, 1, (2, 500))
        >>> hill = np.c_[x, y, x * x + y**3]
        >>> found = cloudreg.icp([hill - 0.1, hill - 0.2], hill)
        >>> print(found.transform.translation[:, 0].round(6), found.fitness)
        [0.1 0.2] [1. 1.]
    """
    estimate.check_options(model, metric, loss, max_iterations)
    inputs = estimate.given(
        source=source,
        target=target,
        weights=weights,
        target_weights=target_weights,
        target_normals=target_normals,
        initial=initial,
        max_distance=max_distance,
    )
    most = np.int32(max_iterations) if isinstance(max_iterations, int) else max_iterations
    options = {"model": model, "metric": metric, "loss": loss, "max_iterations": most}
    kernel = partial(tuned, estimate.icp)
    return blocks.run(kernel, inputs, estimate.CLOUDS, estimate.TARGET, **options)
