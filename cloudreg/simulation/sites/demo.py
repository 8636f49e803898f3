"""The demo's stations, and errors against a known pose."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg.io import files
from cloudreg.io.cloud import move
from cloudreg.io.formats.las import new as las
from cloudreg.io.formats.ply import new as ply
from cloudreg.simulation.sites import scanner, site
from cloudreg_kernels.core.errors import CloudregError

_STATIONS = {
    "s0.ply": (-4.0, -3.0),
    "s1.laz": (4.5, -2.0),
    "s2.laz": (3.5, 4.5),
    "s3.laz": (-3.5, 4),
}
RESULTS = "out"
_MARKER = "SIMULATED.txt"


def write_stations(folder: Path) -> dict[Path, np.ndarray]:
    """Write the stations, and return each one's true pose in the frame of the first."""
    paths = [folder / name for name in _STATIONS]
    taken = [path for path in (*paths, folder / RESULTS) if path.exists()]
    if taken and not (folder / _MARKER).exists():
        raise CloudregError(f"{taken[0]}: is not from an earlier demo; choose another folder")
    rng = np.random.default_rng(0)
    yard = site.yard(rng)
    poses = [scanner.set_up(x, y, rng) for x, y in _STATIONS.values()]
    with files.staged([*paths, folder / _MARKER]) as drafts:
        drafts[-1].write_text("`cloudreg demo` made these stations, and may replace them.\n")
        for path, pose, draft in zip(paths, poses, drafts):
            points = scanner.scan(yard, pose, rng)
            if path.suffix == ".ply":
                ply.write_points(draft, points)
            else:
                las.write_points(draft, points, step=1e-4)
    return {path: np.linalg.solve(poses[0], pose) for path, pose in zip(paths, poses)}


def pose_error(matrix: np.ndarray, truth: np.ndarray, points: np.ndarray) -> tuple[float, float]:
    """The angle between two rigid poses in degrees, and the RMS distance between their points."""
    angle = Rotation.from_matrix(matrix[:3, :3] @ truth[:3, :3].T).magnitude()
    gaps = move(matrix, points) - move(truth, points)
    return float(np.degrees(angle)), float(np.sqrt((gaps**2).sum(1).mean()))
