"""Batched 3D similarity fits in pure JAX: arrays in, pytrees out, no global settings.

The kernels follow the dtype of their input. `cloudreg` wraps them for NumPy and for files.
"""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg_kernels.closed_form.fitting import fit
    from cloudreg_kernels.closed_form.solver import Fit
    from cloudreg_kernels.conformal.estimate import ConformalFit, fit_conformal
    from cloudreg_kernels.conformal.transform import Conformal
    from cloudreg_kernels.consensus.estimate import RobustFit, ransac
    from cloudreg_kernels.core.status import Status
    from cloudreg_kernels.core.transforms import Similarity
    from cloudreg_kernels.least_squares.adjustment import Refined
    from cloudreg_kernels.least_squares.refinement import refine

__all__ = [
    "Conformal",
    "ConformalFit",
    "Fit",
    "Refined",
    "RobustFit",
    "Similarity",
    "Status",
    "fit",
    "fit_conformal",
    "ransac",
    "refine",
]

__getattr__, __dir__ = exports(
    __name__,
    Conformal="cloudreg_kernels.conformal.transform",
    ConformalFit="cloudreg_kernels.conformal.estimate",
    Fit="cloudreg_kernels.closed_form.solver",
    Refined="cloudreg_kernels.least_squares.adjustment",
    RobustFit="cloudreg_kernels.consensus.estimate",
    Similarity="cloudreg_kernels.core.transforms",
    Status="cloudreg_kernels.core.status",
    fit="cloudreg_kernels.closed_form.fitting",
    fit_conformal="cloudreg_kernels.conformal.estimate",
    ransac="cloudreg_kernels.consensus.estimate",
    refine="cloudreg_kernels.least_squares.refinement",
)
