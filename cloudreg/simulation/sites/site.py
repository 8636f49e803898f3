"""A site made of boxes, upright cylinders and targets, and where rays meet it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

_BLOCK = 16.0  # metres from one street to the next
_BEAM = 0.003  # metres: its radius


@dataclass(frozen=True)
class Box:
    centre: tuple[float, float, float]
    size: tuple[float, float, float]
    yaw: float = 0.0  # degrees
    pitch: float = 0.0

    @property
    def sphere(self) -> tuple[np.ndarray, float]:
        return np.array(self.centre), float(np.linalg.norm(self.size)) / 2

    def ranges(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """How far each unit ray (n, 3) goes before it hits; infinity if it misses."""
        axes = Rotation.from_euler("yz", [self.pitch, self.yaw], degrees=True).as_matrix()
        start, half = ((origin - self.centre) @ axes)[:, None], np.array(self.size)[:, None] / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            slowness = 1 / (axes.T @ rays.T)
            low, high = (-half - start) * slowness, (half - start) * slowness
        return _entry(np.minimum(low, high).max(0), np.maximum(low, high).min(0))


@dataclass(frozen=True)
class Column:
    foot: tuple[float, float, float]
    radius: float
    height: float

    @property
    def sphere(self) -> tuple[np.ndarray, float]:
        return np.add(self.foot, (0, 0, self.height / 2)), np.hypot(self.radius, self.height / 2)

    def ranges(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        start = origin - self.foot
        a, b = (rays[:, :2] ** 2).sum(1), rays[:, :2] @ start[:2]
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(b * b - a * (start[:2] @ start[:2] - self.radius**2))
            low, high = -start[2] / rays[:, 2], (self.height - start[2]) / rays[:, 2]
            return _entry(
                np.maximum((-b - root) / a, np.minimum(low, high)),
                np.minimum((-b + root) / a, np.maximum(low, high)),
            )


@dataclass(frozen=True)
class Ball:
    centre: tuple[float, float, float]
    radius: float

    @property
    def sphere(self) -> tuple[np.ndarray, float]:
        return np.array(self.centre), self.radius

    def ranges(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        start = origin - self.centre
        along = -rays @ start
        with np.errstate(invalid="ignore"):
            half = np.sqrt(along**2 - start @ start + self.radius**2)
        return _entry(along - half, along + half)


@dataclass(frozen=True)
class Checkerboard:
    """A square sheet of four or eight sectors, which stands upright and faces along `yaw`."""

    centre: tuple[float, float, float]
    yaw: float  # degrees
    twist: float = 0.0  # of the pattern, in its own plane
    width: float = 0.2
    sectors: int = 4

    @property
    def sphere(self) -> tuple[np.ndarray, float]:
        return np.array(self.centre), self.width

    def ranges(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        sheet = Box(self.centre, (1e-6, 1.5 * self.width, 1.5 * self.width), self.yaw)
        return sheet.ranges(origin, rays)

    def shades(self, points: np.ndarray) -> np.ndarray:
        """What the pattern adds to each point's intensity. The beam's width blurs its edges."""
        axes = Rotation.from_euler("xz", [self.twist, self.yaw], degrees=True).as_matrix()
        above, u, v = ((points - self.centre) @ axes).T
        on = (np.abs(above) < 1e-4) & (np.maximum(np.abs(u), np.abs(v)) < self.width / 2)
        edges = [u, v, (u + v) / np.sqrt(2), (u - v) / np.sqrt(2)][: self.sectors // 2]
        return 0.35 * on * np.tanh(np.divide(edges, _BEAM)).prod(0)


Site = list[Box | Column | Ball | Checkerboard]


def sphere_target(x: float, y: float, z: float, diameter: float = 0.145) -> Site:
    """A sphere on a pole."""
    return [Ball((x, y, z), diameter / 2), Column((x, y, 0), 0.012, z)]


def first_hits(
    site: Site, origin: np.ndarray, rays: np.ndarray, reach: float = np.inf
) -> np.ndarray:
    """The range to the nearest solid along each ray, so that near things hide far ones.

    A solid is tried only on the rays whose bearing passes through its bounding sphere.
    """
    bearings = np.arctan2(rays[:, 1], rays[:, 0])
    order = np.argsort(bearings, kind="stable")
    bearings, rays, nearest = bearings[order], rays[order], np.full(len(rays), np.inf)
    for solid in site:
        centre, radius = solid.sphere
        x, y, _ = centre - origin
        if (distance := np.hypot(x, y)) - radius > reach:
            continue
        half = np.arcsin(radius / distance) if radius < distance else np.pi
        for turn in (-2 * np.pi, 0, 2 * np.pi):
            rows = slice(*np.searchsorted(bearings, np.arctan2(y, x) + turn + [-half, half]))
            nearest[rows] = np.minimum(nearest[rows], solid.ranges(origin, rays[rows]))
    hits = np.empty_like(nearest)
    hits[order] = nearest
    return hits


def yard(rng: np.random.Generator) -> Site:
    """Buildings, crates and columns round a yard 30 m across. The middle 12 m are free."""

    def around(angle: float, distance: float, height: float) -> tuple[float, float, float]:
        return distance * np.cos(np.radians(angle)), distance * np.sin(np.radians(angle)), height

    site: Site = [Box((0, 0, -0.5), (56, 56, 1))]
    for angle in np.arange(0, 360, 60) + rng.uniform(-15, 15, 6):
        distance, yaw = rng.uniform(17, 22), angle + rng.uniform(-30, 30)
        depth, width, height = rng.uniform((5, 8, 4), (8, 15, 11))
        site.append(Box(around(angle, distance, height / 2), (depth, width, height), yaw))
        for _ in range(3):  # bays and balconies
            place = around(
                angle + rng.uniform(-12, 12), distance - depth / 2, rng.uniform(1, height)
            )
            site.append(Box(place, tuple(rng.uniform(1, 3, 3)), yaw))
    for angle in rng.uniform(0, 360, 14):
        size = rng.uniform(0.8, 2.6, 3)
        place = around(angle, rng.uniform(8.5, 14), size[2] / 3)
        site.append(Box(place, tuple(size), rng.uniform(0, 180), rng.choice([0, 0, 25])))
    for angle in rng.uniform(0, 360, 6):
        site.append(Column(around(angle, rng.uniform(7, 14), 0), *rng.uniform((0.2, 2), (0.7, 6))))
    return site


def district(rng: np.random.Generator, columns: int, rows: int) -> tuple[Site, np.ndarray]:
    """A grid of streets between unlike buildings, and its crossings (n, 2) to scan from."""
    site: Site = [Box((0, 0, -0.5), (4000, 4000, 1))]
    for corner in np.mgrid[-1:columns, -1:rows].reshape(2, -1).T:
        middle, yaw = (corner + 0.5) * _BLOCK + rng.uniform(-1, 1, 2), rng.uniform(0, 90)
        size = rng.uniform((4, 4, 3), (8, 8, 10))
        site.append(Box((*middle, size[2] / 2), tuple(size), yaw))
        for _ in range(3):  # bays and balconies
            place = (*(middle + rng.uniform(-3.5, 3.5, 2)), rng.uniform(1, size[2]))
            site.append(Box(place, tuple(rng.uniform(1.5, 3, 3)), yaw))
        for street in np.eye(2):
            crate, column = (middle + street * _BLOCK / 2 + rng.uniform(-3, 3, (2, 2))).tolist()
            size = rng.uniform(0.8, 2, 3)
            site.append(Box((*crate, size[2] / 3), tuple(size), *rng.uniform((0, 0), (180, 25))))
            site.append(Column((column[0], column[1], 0), *rng.uniform((0.2, 2), (0.5, 6))))
    crossings = np.mgrid[:columns, :rows].reshape(2, -1).T * _BLOCK
    return site, crossings + rng.uniform(-1, 1, crossings.shape)


def street(rng: np.random.Generator) -> Site:
    """A straight street along x, with houses, parked cars and lamp posts."""
    site: Site = [Box((0, 0, -0.5), (200, 60, 1))]
    for side in (1, -1):
        for x in np.arange(-45, 50, 18) + rng.uniform(-2, 2, 6):
            site.append(Box((x, side * rng.uniform(14, 17), 5), (rng.uniform(8, 13), 10, 10)))
        for car, post in rng.uniform(-30, 30, (4, 2)):
            site.append(Box((car, side * 4.5, 0.75), (4.3, 1.8, 1.5), rng.normal(0, 3)))
            site.append(Column((post, side * 7, 0), 0.15, 6))
    return site


def _entry(enters: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    return np.where((enters > 0) & (enters <= leaves), enters, np.inf)
