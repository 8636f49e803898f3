"""The thinned survey for the page's 3D view, which Plotly draws."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from cloudreg.io.units import Unit
from cloudreg.registration import limits
from cloudreg.registration.station.station import Station
from cloudreg.report import colours
from cloudreg.report.survey.overlaps import Overlap
from cloudreg.report.survey.scene import Scene
from cloudreg_kernels.core.transforms import Similarity

_POINTS, _NEIGHBOURS = 160_000, 3
_UNKNOWN = 255  # in place of a distance, which is otherwise in 254 steps


def plotly_script() -> str:
    return files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")


def view_data(
    scene: Scene, overlaps: Sequence[Overlap], farthest: float, unit: Unit
) -> dict[str, Any] | None:
    """Numbers only, so that no user's text reaches a script. None if there are no points.

    Args:
        farthest: The distance between stations at which the colour scale ends.
    """
    nodes = [node for node in scene.poses if not scene.stations[node].is_blank]
    if not nodes:
        return None
    each, box = _POINTS // len(nodes), scene.surroundings(nodes, is_close=False)
    widest = sorted(overlaps, key=lambda one: -one.link.overlap)

    def thinned(node: int) -> tuple[np.ndarray, np.ndarray]:
        others = [sum(x.pair) - node for x in widest if node in x.pair][:_NEIGHBOURS]
        placed = [(scene.stations[k], scene.poses[k]) for k in (node, *others)]
        return scene.work.run(_thinned, placed, each, box)

    clouds = scene.work.each("drawing the 3D view", thinned, nodes)
    every = np.vstack([*(own[::7] for own, _ in clouds), box.mean(0)])
    low, high = np.quantile(every, [0.002, 0.998], axis=0)
    low, size = low - scene.voxel, high - low + 2 * scene.voxel
    stations = []
    for node, (points, distances) in zip(nodes, clouds):
        inside = ((points > low) & (points < low + size)).all(1)
        steps = np.nan_to_num(np.minimum(distances / farthest, 1) * (_UNKNOWN - 1), nan=_UNKNOWN)
        stations.append(
            {
                "number": node,
                "colour": colours.css(node),
                "points": _text(((points[inside] - low) / size * 65535).round().astype("<u2")),
                "distances": _text(steps[inside].round().astype("u1")),
            }
        )
    eyes = np.array([scene.poses[node].translation[2] for node in nodes])
    return {
        "size": size.tolist(),
        "eye": float(np.clip((eyes.max() - low[2]) / size[2] + 0.03, 0, 1)),
        "farthest": unit.in_millimetres(farthest),
        "stations": stations,
    }


def _thinned(
    placed: list[tuple[Station, Similarity]], count: int, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points of the first station, and their distances from the surfaces of the others."""
    (station, into_scene), *others = placed
    some = station.surface.sample(5 * count)
    places = into_scene.apply(some.points)
    # Sparse points stand for more surface, and so are likelier to be drawn.
    lots = np.random.default_rng(0).random(len(some)) / (some.spacing**2 + 1e-30)
    rows = np.flatnonzero(((places > box[0]) & (places < box[1])).all(1))
    some = some[np.sort(rows[np.argsort(lots[rows])[:count]])]
    distances = np.full(len(some), np.nan)
    smooth = limits.ROUGHEST_FLAT * np.median(station.sampled.roughness)
    for theirs, their_pose in others:
        pose = their_pose.inverse() @ into_scene
        rows = np.flatnonzero(np.isnan(distances) & (some.roughness <= smooth))
        moved = pose.apply(some.points[rows])
        found = theirs.surface.search.nearest(moved, 1, theirs.voxel / 2)[:, 0]
        near = theirs.surface[found]
        facing = np.sum(some.normals[rows] @ pose.rotation.T * near.normals, 1)
        facing = facing if some.oriented and near.oriented else np.abs(facing)
        apart = np.abs(np.sum((moved - near.points) * near.normals, 1))
        is_shared = (found >= 0) & (facing > 0.98)
        distances[rows[is_shared]] = apart[is_shared] * their_pose.scale
    return into_scene.apply(some.points), distances


def _text(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
