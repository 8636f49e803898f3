"""Batched 3D similarity fits in pure JAX: arrays in, pytrees out, no global settings.

The kernels follow the dtype of their input. `cloudreg` wraps them for NumPy and for files.
"""

from typing import TYPE_CHECKING

from cloudreg_kernels.lazy import exports

if TYPE_CHECKING:
    from cloudreg_kernels.closed_form import fit
    from cloudreg_kernels.consensus.estimate import ransac
    from cloudreg_kernels.refinement import refine
    from cloudreg_kernels.status import Status
    from cloudreg_kernels.transforms import Similarity

__all__ = ["Similarity", "Status", "fit", "ransac", "refine"]

__getattr__, __dir__ = exports(
    __name__,
    Similarity="cloudreg_kernels.transforms",
    Status="cloudreg_kernels.status",
    fit="cloudreg_kernels.closed_form",
    ransac="cloudreg_kernels.consensus.estimate",
    refine="cloudreg_kernels.refinement",
)
