"""The demo's stations, and errors against a known pose."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io import files
from cloudreg.io.cloud import move
from cloudreg.io.formats.las import new as las
from cloudreg.io.formats.ply import new as ply
from cloudreg.io.text.point_list import csv_text
from cloudreg.simulation.sites import scanner, site
from cloudreg_kernels.core.errors import CloudregError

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


def write_stations(folder: Path) -> dict[Path, np.ndarray]:
    """Write the stations and the spheres' grid coordinates. Return each station's true pose."""
    paths = [folder / name for name in _STATIONS]
    taken = [path for path in (*paths, folder / RESULTS, folder / CONTROL) if path.exists()]
    if taken and not (folder / _MARKER).exists():
        raise CloudregError(f"{taken[0]}: is not from an earlier demo; choose another folder")
    rng = np.random.default_rng(0)
    yard = site.yard(rng) + _BOARDS
    yard += [solid for centre in _SPHERES for solid in site.sphere_target(*centre, _DIAMETER)]
    poses = [scanner.set_up(x, y, rng) for x, y in _STATIONS.values()]
    with files.staged([*paths, folder / CONTROL, folder / _MARKER]) as drafts:
        ids = [[f"CP{number + 1}"] for number in range(len(_SPHERES))]
        drafts[-2].write_text(csv_text(["id", "x", "y", "z"], ids, _ON_GRID + _SPHERES))
        drafts[-1].write_text("`cloudreg demo` made these stations, and may replace them.\n")
        for path, pose, draft in zip(paths, poses, drafts):
            cloud = scanner.scan_with_intensity(yard, pose, rng)
            if path.suffix == ".ply":
                ply.write_points(draft, cloud.points)
            else:
                las.write_points(draft, cloud.points, 1e-4, cloud.intensity)
    return dict(zip(paths, poses))


def pose_error(matrix: np.ndarray, truth: np.ndarray, points: np.ndarray) -> tuple[float, float]:
    """The angle between two rigid poses in degrees, and the RMS distance between their points."""
    angle = Rotation.from_matrix(matrix[:3, :3] @ truth[:3, :3].T).magnitude()
    gaps = move(matrix, points) - move(truth, points)
    return float(np.degrees(angle)), float(np.sqrt((gaps**2).sum(1).mean()))
