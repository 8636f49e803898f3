"""Open3D's point clouds, in and out. Open3D itself is imported only to make one."""

import contextlib
import ctypes
import sys
from typing import Any, Protocol

import numpy as np

from cloudreg_kernels.core.errors import CloudregError


class Open3DCloud(Protocol):
    """A `PointCloud` of Open3D's legacy or tensor interface, named without importing Open3D."""

    def is_empty(self) -> bool: ...

    def estimate_normals(self) -> None: ...


def is_point_cloud(value: object) -> bool:
    kind = type(value)
    return kind.__name__ == "PointCloud" and kind.__module__.startswith("open3d")


def arrays_of(cloud: Any) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The points, colours and normals of an Open3D cloud, as NumPy arrays."""
    if not is_point_cloud(cloud):
        raise CloudregError(f"expected an Open3D point cloud; got {type(cloud).__name__}")
    if hasattr(cloud, "to_legacy"):
        cloud = cloud.to_legacy()
    return (
        np.array(cloud.points),
        np.array(cloud.colors) if cloud.has_colors() else None,
        np.array(cloud.normals) if cloud.has_normals() else None,
    )


def point_cloud(points: np.ndarray, colors: np.ndarray | None, normals: np.ndarray | None) -> Any:
    open3d = load()
    cloud = open3d.geometry.PointCloud()
    for name, values in (("points", points), ("colors", colors), ("normals", normals)):
        if values is not None:
            setattr(cloud, name, open3d.utility.Vector3dVector(np.array(values, float, order="C")))
    return cloud


def load() -> Any:
    """Import Open3D and return the module."""
    if sys.platform == "linux" and "open3d" not in sys.modules:
        # Open3D links against libusb, which servers often lack; this wheel brings its own.
        with contextlib.suppress(ImportError, OSError):
            import libusb_package

            ctypes.CDLL(str(libusb_package.get_library_path()), ctypes.RTLD_GLOBAL)
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise CloudregError(
            f"Open3D cannot be loaded ({error}); on Debian or Ubuntu it needs the packages "
            "libgl1, libegl1, libx11-6, libudev1 and libidn2-0"
        ) from error
    return open3d
