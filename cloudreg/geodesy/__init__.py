"""Control points, target networks, and the theory of their quality."""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg.geodesy.connection import adjust_strips, connect, deformation_test
    from cloudreg.geodesy.control import fit_control
    from cloudreg.geodesy.criterion import criterion_eigenvalues, criterion_matrix
    from cloudreg.geodesy.datum import Field, s_matrix, s_transform
    from cloudreg.geodesy.helmert import Helmert

__all__ = [
    "Field",
    "Helmert",
    "adjust_strips",
    "connect",
    "criterion_eigenvalues",
    "criterion_matrix",
    "deformation_test",
    "fit_control",
    "s_matrix",
    "s_transform",
]

__getattr__, __dir__ = exports(
    __name__,
    Field="cloudreg.geodesy.datum",
    Helmert="cloudreg.geodesy.helmert",
    adjust_strips="cloudreg.geodesy.connection",
    connect="cloudreg.geodesy.connection",
    criterion_eigenvalues="cloudreg.geodesy.criterion",
    criterion_matrix="cloudreg.geodesy.criterion",
    deformation_test="cloudreg.geodesy.connection",
    fit_control="cloudreg.geodesy.control",
    s_matrix="cloudreg.geodesy.datum",
    s_transform="cloudreg.geodesy.datum",
)
