"""Clouds in Open3D's window, a colour each."""

import ctypes
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cloudreg.io import formats, open3d_bridge
from cloudreg.io.cloud import Detail, valid
from cloudreg.registration.station.reading.thinning import even_sample
from cloudreg.report import colours
from cloudreg_kernels.core.errors import CloudregError

_MOST_POINTS = 10_000_000  # on the screen, of all files together
_NO_WINDOW = "the report.html of `cloudreg register` shows slices without one"


def check_display() -> None:
    """Refuse a display that does not answer, on which Open3D would draw unseen for ever."""
    if sys.platform == "linux" and not (_has_wayland() or _has_x11()):
        raise CloudregError(f"there is no display to open a window on; {_NO_WINDOW}")


def _has_wayland() -> bool:
    name = os.environ.get("WAYLAND_DISPLAY")
    return bool(name and Path(os.environ.get("XDG_RUNTIME_DIR", ""), name).is_socket())


def _has_x11() -> bool:
    try:
        x11 = ctypes.CDLL("libX11.so.6")
    except OSError:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if display := x11.XOpenDisplay(os.fsencode(os.environ.get("DISPLAY", ""))):
        x11.XCloseDisplay(ctypes.c_void_p(display))
    return bool(display)


def clouds_to_show(paths: Sequence[Path]) -> list[np.ndarray]:
    """The clouds relative to their common middle, since a GPU rounds map coordinates to 0.5 m."""
    clouds = []
    for path in paths:
        chunks = (valid(chunk.points) for chunk in formats.chunks(path, Detail.POINTS))
        clouds.append(even_sample(chunks, _MOST_POINTS // len(paths)).points)
        if len(clouds[-1]) == 0:
            raise CloudregError(f"{path}: has no valid points")
    middle = np.mean([np.median(points, axis=0) for points in clouds], axis=0)
    return [points - middle for points in clouds]


def show(clouds: Sequence[np.ndarray]) -> None:
    """Show the clouds, and return when the user closes the window."""
    open3d = open3d_bridge.load()
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    window = open3d.visualization.Visualizer()
    if not window.create_window("cloudreg", 1280, 800):
        raise CloudregError(f"the display gave no OpenGL window; {_NO_WINDOW}")
    for index, points in enumerate(clouds):
        cloud = open3d_bridge.point_cloud(points, None, None)
        window.add_geometry(cloud.paint_uniform_color(colours.rgb(index)))
    window.get_render_option().point_size = 1.5
    window.run()
    window.destroy_window()
