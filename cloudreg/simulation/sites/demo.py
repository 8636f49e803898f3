"""The demo's stations, and errors against a known pose."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io import files
from cloudreg.io.cloud import move
from cloudreg.io.formats.las import new as las
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.outputs.folder import result_folder
from cloudreg.io.outputs.gate import Gate, start_of
from cloudreg.io.text.point_list import csv_text
from cloudreg.simulation.sites import scanner, site

_STATIONS = {
    "s0.ply": (-4.0, -3.0),
    "s1.laz": (4.5, -2.0),
    "s2.laz": (3.5, 4.5),
    "s3.laz": (-3.5, 4),
}
_SPHERES = [(0.5, -3.5, 1.0), (4.0, 1.0, 1.9), (0.0, 3.6, 0.7), (-3.2, 0.5, 1.5), (0.6, 0.3, 1.2)]
_DIAMETER = 0.2
_BOARDS = [
    site.Checkerboard((6.6, -1.4, 1.3), 180, 20),
    site.Checkerboard((2.8, 6.6, 1.6), 270, 35),
]
TARGETS = np.array([*_SPHERES, *(board.centre for board in _BOARDS)])
_ON_GRID = np.array([500_000, 5_400_000, 300])
RESULTS, CONTROL = "out", "control.csv"
_MARKER = "SIMULATED.txt"


def station_paths(folder: Path) -> list[Path]:
    return [folder / name for name in _STATIONS]


def write_stations(folder: Path, overwrite: bool = False) -> dict[Path, np.ndarray]:
    """Write the stations and the spheres' grid coordinates. Return each station's true pose."""
    paths, ids = station_paths(folder), [[f"CP{k + 1}"] for k in range(len(_SPHERES))]
    texts = {
        folder / _MARKER: "`cloudreg demo` made these stations, and may replace them.\n",
        folder / CONTROL: csv_text(["id", "x", "y", "z"], ids, _ON_GRID + _SPHERES),
    }
    # To write a text again that is there already replaces nothing.
    new = {path: text for path, text in texts.items() if start_of(path, 999) != text.encode()}
    with result_folder(folder, "demo", Gate([], overwrite), [*paths, *new]) as result:
        rng = np.random.default_rng(0)
        yard = site.yard(rng) + _BOARDS
        yard += [solid for centre in _SPHERES for solid in site.sphere_target(*centre, _DIAMETER)]
        poses = [scanner.set_up(x, y, rng) for x, y in _STATIONS.values()]
        result.write(new)
        for path, pose in zip(paths, poses):
            cloud = scanner.scan_with_intensity(yard, pose, rng)
            with files.writing(path):
                if path.suffix == ".ply":
                    ply.write_points(result.draft(path), cloud.points)
                else:
                    las.write_points(result.draft(path), cloud.points, 1e-4, cloud.intensity)
        result.commit([*paths, *texts])
    return dict(zip(paths, poses))


def pose_error(matrix: np.ndarray, truth: np.ndarray, points: np.ndarray) -> tuple[float, float]:
    """The angle between two rigid poses in degrees, and the RMS distance between their points."""
    angle = Rotation.from_matrix(matrix[:3, :3] @ truth[:3, :3].T).magnitude()
    gaps = move(matrix, points) - move(truth, points)
    return float(np.degrees(angle)), float(np.sqrt((gaps**2).sum(1).mean()))
