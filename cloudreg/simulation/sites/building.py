"""What misleads registration most: like rooms along a corridor, and a nearly symmetric hall."""

from dataclasses import dataclass

import numpy as np

from cloudreg.simulation.sites.site import Box, Site

WIDTH, DEPTH, HEIGHT, CORRIDOR = 4.0, 5.0, 2.8, 2.0  # metres
_WALL, _DOOR_FROM, _DOOR_TO, _LINTEL = 0.15, 0.6, 1.6, 2.1


@dataclass(frozen=True, eq=False)
class Building:
    """A site and its stations' places (x, y), one for each room.

    The corridor runs along x, at y < 0.
    """

    site: Site
    in_corridor: np.ndarray
    in_doorways: np.ndarray
    in_rooms: np.ndarray


def like_rooms(rng: np.random.Generator, count: int, pieces: int) -> Building:
    """Rooms that differ in nothing but their `pieces` of furniture."""
    length, starts = count * WIDTH, WIDTH * np.arange(count)
    site: Site = [
        _between((-1, -3, -1), (length + 1, DEPTH + 1, 0)),
        _between((-1, -3, HEIGHT), (length + 1, DEPTH + 1, HEIGHT + 1)),
        _between((-1, -3, 0), (0, DEPTH, HEIGHT)),
        _between((length, -3, 0), (length + 1, DEPTH, HEIGHT)),
        _between((0, -3, 0), (length, -CORRIDOR, HEIGHT)),
        _between((0, DEPTH, 0), (length, DEPTH + 1, HEIGHT)),
    ]
    for x in starts:
        site += [
            _between((x, 0, 0), (x + _DOOR_FROM, _WALL, HEIGHT)),
            _between((x + _DOOR_TO, 0, 0), (x + WIDTH, _WALL, HEIGHT)),
            _between((x, 0, _LINTEL), (x + WIDTH, _WALL, HEIGHT)),
            _between((x + WIDTH - _WALL, 0, 0), (x + WIDTH, DEPTH, HEIGHT)),
            Box((x + 2, DEPTH - 0.1, 0.5), (1.4, 0.2, 0.6)),  # a radiator
            Box((x + 2, DEPTH / 2, HEIGHT), (1.2, 0.6, 0.3)),  # a lamp
            Box((x + 3, -CORRIDOR, HEIGHT / 2), (0.4, 0.5, HEIGHT)),  # a pillar in the corridor
        ]
        for _ in range(pieces):
            size = rng.uniform((0.4, 0.6, 0.7), (0.6, 1.2, 2.0))
            place = x + rng.choice([0.35, WIDTH - 0.5]), rng.uniform(1.2, DEPTH - 0.7), size[2] / 2
            site.append(Box(place, tuple(size), rng.normal(0, 5)))

    def places(x: float, y: float, spread: float) -> np.ndarray:
        middles = np.column_stack([starts + x, np.full(count, y)])
        return middles + rng.uniform(-spread, spread, middles.shape)

    return Building(site, places(1.6, -1.0, 0.3), places(1.1, 0.1, 0.05), places(1.6, 2.5, 0.3))


def hall(rng: np.random.Generator) -> tuple[Site, np.ndarray]:
    """A hall that a half turn lays on itself to within centimetres, and places (4, 2) to scan from.

    Its piers, beams and benches come in pairs. Only a few chairs do not.
    """
    half, height = np.array([8.0, 5.0]), 4.0
    site: Site = [_between((-9, -6, z), (9, 6, z + 1)) for z in (-1, height)]
    for side in (1, -1):

        def built(x: float, y: float, z: float, *size: float, side: int = side) -> Box:
            off = rng.normal(0, 0.02, 2)
            return Box((side * x + off[0], side * y + off[1], z), (size[0], size[1], size[2]))

        site += [built(half[0] + 0.5, 0, 2, 1, 12, 4), built(0, half[1] + 0.5, 2, 18, 1, 4)]
        for x in (-6, -2, 2, 6):
            site += [built(x, half[1], 2, 0.5, 0.7, 4), built(x + 1.3, 4.4, 0.25, 1.4, 0.5, 0.5)]
        site += [built(x, 0, height, 0.4, 10, 0.9) for x in (2, 6)]
    for x, y in rng.uniform(1 - half, half - 1, (5, 2)):
        site.append(Box((x, y, 0.45), (0.5, 0.5, 0.9), rng.uniform(0, 90)))
    places = np.array([(-4, -2), (-3, 2), (4, 2), (3, -2)])
    return site, places + rng.uniform(-0.8, 0.8, places.shape)


def _between(low: tuple[float, float, float], high: tuple[float, float, float]) -> Box:
    return Box(tuple(np.add(low, high) / 2), tuple(np.subtract(high, low)))
