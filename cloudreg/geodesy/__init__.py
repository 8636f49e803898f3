"""Control points, target networks, and the theory of their quality."""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg.geodesy.control.adjusting import ControlFit, fit_control
    from cloudreg.geodesy.helmert import Helmert
    from cloudreg.geodesy.molenaar.connection import (
        Connection,
        adjust_strips,
        connect,
        deformation_test,
    )
    from cloudreg.geodesy.molenaar.criterion import criterion_eigenvalues, criterion_matrix
    from cloudreg.geodesy.molenaar.datum import Field, s_matrix, s_transform
    from cloudreg.geodesy.network.outcome import Rejection
    from cloudreg.geodesy.quality import GlobalTest, Quality

__all__ = [
    "Connection",
    "ControlFit",
    "Field",
    "GlobalTest",
    "Helmert",
    "Quality",
    "Rejection",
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
    Connection="cloudreg.geodesy.molenaar.connection",
    ControlFit="cloudreg.geodesy.control.adjusting",
    Field="cloudreg.geodesy.molenaar.datum",
    GlobalTest="cloudreg.geodesy.quality",
    Helmert="cloudreg.geodesy.helmert",
    Quality="cloudreg.geodesy.quality",
    Rejection="cloudreg.geodesy.network.outcome",
    adjust_strips="cloudreg.geodesy.molenaar.connection",
    connect="cloudreg.geodesy.molenaar.connection",
    criterion_eigenvalues="cloudreg.geodesy.molenaar.criterion",
    criterion_matrix="cloudreg.geodesy.molenaar.criterion",
    deformation_test="cloudreg.geodesy.molenaar.connection",
    fit_control="cloudreg.geodesy.control.adjusting",
    s_matrix="cloudreg.geodesy.molenaar.datum",
    s_transform="cloudreg.geodesy.molenaar.datum",
)
