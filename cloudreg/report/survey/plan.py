"""Where the plan draws things. The page makes SVG of it, so that names stay text."""

from dataclasses import dataclass

import numpy as np

from cloudreg.report.survey.scene import Scene
from cloudreg.report.survey.slices import backdrop

WIDTH, _TALLEST, _FLATTEST = 1000, 0.7, 0.35


@dataclass(frozen=True)
class Plan:
    height: float
    places: dict[int, tuple[float, float]]  # by station
    backdrop: bytes  # PNG
    bar: float  # a round length
    bar_width: float
    width: float = WIDTH


def plan(scene: Scene) -> Plan:
    """The layout of the plan: close enough to tell the stations apart, and wide enough
    for context.
    """
    places = np.array(list(scene.places.values()))[:, :2]
    spread = np.maximum(2.2 * np.ptp(places, axis=0), 0.45 * np.ptp(scene.box(), axis=0)[:2])
    size = np.minimum(spread, np.ptp(scene.box(), axis=0)[:2] * 1.1)
    width = max(size[0], size[1] / _TALLEST)
    size = np.array([width, max(size[1], _FLATTEST * width)])
    low, zoom = (places.min(0) + places.max(0) - size) / 2, WIDTH / width
    on_page = ((places - low) * [1, -1] + [0, size[1]]) * zoom
    bar = max(
        b for b in 10 ** np.floor(np.log10(width / 5)) * np.array([1, 2, 5]) if b <= width / 4
    )
    spots = {index: (round(x, 1), round(y, 1)) for index, (x, y) in zip(scene.places, on_page)}
    return Plan(size[1] * zoom, spots, backdrop(scene, low, low + size), bar, bar * zoom)
