"""A site made of boxes and upright cylinders, and where rays meet it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation


@dataclass(frozen=True)
class Box:
    centre: tuple[float, float, float]
    size: tuple[float, float, float]
    yaw: float = 0.0  # degrees
    pitch: float = 0.0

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


Site = list[Box | Column]


def first_hits(site: Site, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """The range to the nearest solid along each ray, so that near things hide far ones."""
    nearest = np.full(len(rays), np.inf)
    for solid in site:
        np.minimum(nearest, solid.ranges(origin, rays), out=nearest)
    return nearest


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


def _entry(enters: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    return np.where((enters > 0) & (enters <= leaves), enters, np.inf)
