"""The search of one cloud for targets, in two readings of its points.

The first keeps a few points of each small cube, in which likely targets are looked for. The second
takes all the points round those. A cloud that is not large is decoded only once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cloudreg.io.cloud import Cloud
from cloudreg.outcomes import Target
from cloudreg.registration.targets import checkerboards, spheres
from cloudreg.registration.targets.cubes import CubeSample
from cloudreg.registration.targets.spheres import Sphere
from cloudreg_kernels.scans.targets.cells import CellShapes

USUAL_DIAMETERS = (0.1, 0.139, 0.14, 0.145, 0.15, 0.2, 0.23)  # metres
WINDOW = 0.07  # metres: the radius of the disc that the smallest usual checkerboard fills
_CUBE, _FOR_DIAMETER, _CUBE_STEP = 0.1, 0.152, 2.5  # metres; other sizes get cubes in these steps
_FIRST_QUOTA, _SECOND_QUOTA = 40, 2048  # points in a cube
_MOST_HELD = 6_000_000  # points that are kept for the second reading


@dataclass(frozen=True)
class Sizes:
    """What to look for, in the cloud's own unit."""

    metre: float = 1.0
    given_diameters: tuple[float, ...] = ()

    @property
    def diameters(self) -> tuple[float, ...]:
        return self.given_diameters or tuple(self.metre * size for size in USUAL_DIAMETERS)


@dataclass(frozen=True, eq=False)
class Findings:
    """A cloud's targets, before the spheres are given their diameters."""

    sizes: Sizes = Sizes()
    spheres: list[Sphere] = field(default_factory=list)
    boards: list[Target] = field(default_factory=list)
    has_intensity: bool = False


class TargetSearch:
    """Looks at a cloud while something else reads it.

    Args:
        chunks: Reads the cloud's valid points from the start, each time that it is called.
    """

    def __init__(self, chunks: Callable[[], Iterable[Cloud]], sizes: Sizes) -> None:
        self._chunks, self._sizes, self._origin = chunks, sizes, np.zeros(3)
        self._radii: dict[float, list[float]] = {_CUBE * sizes.metre: []}  # by the cube's side
        for diameter in sizes.diameters:
            steps = round(np.log(diameter / (_FOR_DIAMETER * sizes.metre)) / np.log(_CUBE_STEP))
            self._radii.setdefault(_CUBE * sizes.metre * _CUBE_STEP**steps, []).append(diameter / 2)
        self._samples = [CubeSample(side, _FIRST_QUOTA) for side in self._radii]
        self._held: list[np.ndarray] | None = []

    def read(self) -> Iterator[np.ndarray]:
        """The first reading, which passes the points on."""
        count = 0
        for chunk in self._chunks():
            if len(chunk.points) and not count:
                self._origin = np.median(chunk.points[:: 1 + len(chunk.points) // 1000], axis=0)
            count, rows = count + len(chunk.points), self._rows(chunk)
            for sample in self._samples:
                sample.add(rows)
            self._held = None if self._held is None or count > _MOST_HELD else [*self._held, rows]
            yield chunk.points

    def finish(self, viewpoint: np.ndarray | None) -> Findings:
        """The targets, once `read` has come to its end."""
        window, has_intensity = WINDOW * self._sizes.metre, _varies(self._samples[0].intensity)
        shapes = [sample.shapes() for sample in self._samples]
        noise = next((_noise(some) for some in shapes if some is not None), 0.0)
        found = [
            spheres.likely_spheres(sample, some, radii, noise)
            for sample, some, radii in zip(self._samples, shapes, self._radii.values())
            if some is not None and radii
        ]
        round_ones, corners = np.vstack([np.empty((0, 4)), *found]), None
        if has_intensity and shapes[0] is not None:
            corners = checkerboards.likely_corners(self._samples[0], shapes[0], window, noise)
        places = np.vstack([round_ones[:, :3], *([corners.centre] if corners else [])])
        if not len(places):
            return Findings(self._sizes, has_intensity=has_intensity)

        reach = max(spheres.REACH * round_ones[:, 3].max(initial=0), checkerboards.REACH * window)
        full = CubeSample.round(places, reach, min(self._radii), _SECOND_QUOTA)
        for rows in map(self._rows, self._chunks()) if self._held is None else self._held:
            full.add(rows)
        beams = 0 * places if viewpoint is None else places + self._origin - viewpoint
        beams = beams / (np.linalg.norm(beams, axis=1, keepdims=True) + 1e-30)
        to_spheres, to_boards = np.split(beams, [len(round_ones)])
        radii = [diameter / 2 for diameter in self._sizes.diameters]
        balls = spheres.spheres_at(full, round_ones, to_spheres, radii, noise)
        boards = checkerboards.boards_at(full, corners, to_boards, window) if corners else []
        return Findings(
            self._sizes,
            [replace(one, centre=one.centre + self._origin) for one in balls],
            [replace(one, centre=one.centre + self._origin) for one in boards],
            has_intensity,
        )

    def _rows(self, chunk: Cloud) -> np.ndarray:
        rows = np.zeros((4, len(chunk.points)), np.float32)
        for row, along, origin in zip(rows, chunk.points.T, self._origin):
            np.subtract(along, origin, out=row, casting="same_kind")
        if chunk.intensity is not None:
            known = np.abs(chunk.intensity) < 1e15
            np.copyto(rows[3], chunk.intensity, "same_kind", where=known)
        return rows


def _varies(values: np.ndarray) -> bool:
    return bool(len(values) and values.min() < values.max())


def _noise(shapes: CellShapes) -> float:
    """The scatter of the points about the scan's smooth surfaces."""
    return float(np.median(np.fmin(shapes.off_plane, shapes.off_sphere)))
