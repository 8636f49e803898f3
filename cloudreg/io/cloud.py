"""A point cloud in memory, and what readers and writers say to one another about one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import open3d_bridge
from cloudreg.io.open3d_bridge import Open3DCloud

CHUNK = 1_000_000  # points read or written at a time
IN_DEGREES = (
    "the coordinates look like degrees, which cannot be rotated or scaled; project them first, as "
    "PROJ's cs2cs does, or as --control-crs with --crs does for control"
)
MOVING = "moving"  # the attribute that is 1 where another station saw through a point
_FARTHEST = 1e15


@dataclass(frozen=True, eq=False)
class Cloud:
    """The valid points of a cloud, with the attributes that viewers know.

    A file's other attributes stay in the file, and pass from there into a moved copy.

    Attributes:
        points: Shape (n, 3), in float64.
        colors: Shape (n, 3): red, green and blue from 0 to 1. None if there are none.
        normals: Shape (n, 3), or None.
        dropped: How many points were left out, as beams with no return or as deleted.
        intensity: Shape (n,), in the file's own range, or None.
        viewpoint: Shape (3,): where the sensor stood, in the cloud's coordinates. None if unknown.
        attributes: Further values (n,) by name, on their way from one file into another. `read`
            leaves it empty.
    """

    points: np.ndarray
    colors: np.ndarray | None = None
    normals: np.ndarray | None = None
    dropped: int = 0
    intensity: np.ndarray | None = None
    viewpoint: np.ndarray | None = None
    attributes: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_open3d(cls, cloud: Open3DCloud) -> "Cloud":
        """The valid points, colours and normals of Open3D's legacy or tensor `PointCloud`."""
        return joined([cls(*open3d_bridge.arrays_of(cloud))])

    def to_open3d(self) -> Open3DCloud:
        """An `open3d.geometry.PointCloud` with the same points, colours and normals."""
        return open3d_bridge.point_cloud(self.points, self.colors, self.normals)


class Detail(IntEnum):
    """How much of a cloud is wanted. A reader may skip the rest."""

    POINTS = 0
    INTENSITY = 1  # and the points
    ALL = 2


@dataclass(frozen=True)
class Source:
    """What to read: a file, or one of its scans. It can stand wherever its path can."""

    path: Path
    scan: int | None = None
    columns: str | None = None  # for text, where the file does not say
    in_one_unit: bool = False  # whether to convert heights that a LAS file states in another
    with_attributes: bool = False  # whether to fill in `Cloud.attributes`

    def __fspath__(self) -> str:
        return str(self.path)


@dataclass(frozen=True, eq=False)
class Extent:
    """What a writer of a new file must know before the first point."""

    count: int
    box: np.ndarray  # (2, 3)
    colors: bool = False
    normals: bool = False
    intensity: tuple[float, float] | None = None  # its range
    numbered: bool = False  # whether to keep the number of each piece
    step: float = 0.0  # to which all the points were rounded, or 0
    # By the pieces' numbers, the scanner's pose (4, 4), or None where that is not known.
    scanners: Mapping[int, np.ndarray | None] = field(default_factory=dict)
    # The least and the greatest value (2,) of each further attribute, in its own type.
    attributes: Mapping[str, np.ndarray] = field(default_factory=dict)
    names: Mapping[int, str] = field(default_factory=dict)  # of the stations, by their numbers
    is_delivery: bool = False  # which may be rounded to a micrometre, and has no empty scan

    @property
    def scanner(self) -> np.ndarray | None:
        """The pose from which all the points were seen, if there is one."""
        return next(iter(self.scanners.values())) if len(self.scanners) == 1 else None


Pieces = Iterable[tuple[int, Cloud]]  # valid points, each run with its station's number


def joined(chunks: Iterable[Cloud]) -> Cloud:
    """One cloud of the chunks' valid points."""
    parts = list(chunks) or [Cloud(np.empty((0, 3)))]
    masks = [is_valid(part.points) for part in parts]

    def gather(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        if any(array is None for array in arrays):
            return None
        return np.concatenate([array[keep] for array, keep in zip(arrays, masks)])

    dropped = sum(int((~keep).sum()) for keep in masks if isinstance(keep, np.ndarray))
    return Cloud(
        gather("points"), gather("colors"), gather("normals"), dropped, gather("intensity")
    )


def rows_of(cloud: Cloud, rows: np.ndarray | slice) -> Cloud:
    """Some of the points, by their numbers, with all that they have."""

    def some(values: Any) -> Any:
        if values is None:
            return None
        return values[rows] if isinstance(rows, slice) else values.take(rows, 0)

    arrays = {
        name: some(getattr(cloud, name)) for name in ("points", "colors", "normals", "intensity")
    }
    return replace(cloud, **arrays, attributes={k: some(x) for k, x in cloud.attributes.items()})


def is_valid(points: np.ndarray) -> np.ndarray | slice:
    """An index of the points that are finite, and not so huge that they mark a missing return."""
    if points.min(initial=0) >= -_FARTHEST and points.max(initial=0) <= _FARTHEST:
        return slice(None)
    return (np.abs(points) <= _FARTHEST).all(1)


def valid(points: np.ndarray) -> np.ndarray:
    return points[is_valid(points)]


def looks_like_degrees(points: np.ndarray) -> bool:
    """Whether x and y look like longitude and latitude.

    They then lie away from zero and vary far less than z, or on flat ground hardly at all.
    """
    if len(whole := valid(points)) < 3:
        return False
    columns = np.ascontiguousarray(whole.T)  # NumPy is slow along rows of three
    farthest, spans = np.abs(columns[:2]).max(1), np.ptp(columns, axis=1)
    if farthest.max() > 360 or farthest.min() > 90:
        return False
    plan, height, away = spans[:2].max(), spans[2], farthest.max()
    return bool(0 < plan < max(min(height / 50, away / 20, 2), min(away / 1000, 0.02)))


def whole_numbers(colors: np.ndarray, full: int) -> np.ndarray:
    return np.rint(np.clip(np.nan_to_num(colors), 0, 1) * full)


def move(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return points @ matrix[:3, :3].T + matrix[:3, 3]


def scale_of(matrix: np.ndarray) -> float:
    return float(np.cbrt(np.linalg.det(matrix[:3, :3])))


def floats_suffice(box: np.ndarray) -> bool:
    """Whether float32 rounds these points by under 4 um, and by little beside their extent."""
    return bool(np.abs(box).max() < min(128, 4 * np.ptp(box, axis=0).max()))


def filled(values: np.ndarray | None, *shape: int) -> np.ndarray:
    """An attribute's values, or a filling of that shape for a part of the cloud that lacks them."""
    return np.zeros(shape) if values is None else values


def bounds(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """The lowest and highest valid coordinates, (2, 3); zeros where there is no point."""
    finite = (p if np.isfinite(p).all() else p[np.isfinite(p).all(1)] for p in chunks)
    # Column by column: NumPy is several times slower across rows of three.
    boxes = np.array([[[f(x) for x in p.T] for f in (np.min, np.max)] for p in finite if len(p)])
    return np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)]) if len(boxes) else np.zeros((2, 3))
