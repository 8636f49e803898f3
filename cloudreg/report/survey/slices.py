"""Thin cuts through the placed stations, a colour each. A wrong pose shows as a double wall."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cloudreg.report import colours
from cloudreg.report.document import Picture
from cloudreg.report.drawing import png
from cloudreg.report.survey.scene import Scene, frame

_INCHES, _DPI = 10.0, 170
_HALF_THICKNESS = 0.25  # voxels
_UPRIGHT = 0.3  # the most that a wall's normal rises
_CLOSE_UPS, _PATCH, _DEPTH = 6, 3.0, 0.5  # voxels either side: along a surface, and across it


def slices(scene: Scene) -> list[Picture]:
    """One horizontal cut and two vertical ones, and close-ups of shared surfaces."""
    if len(scene.points) == 0:
        return []
    half = _HALF_THICKNESS * scene.voxel
    middle = np.median(list(scene.places.values()), axis=0)
    pictures = []
    for axis, kind in ((2, "Horizontal"), (1, "Vertical"), (0, "Vertical")):
        level = _level(scene, axis, middle[axis])
        shown = [other for other in range(3) if other != axis]
        rows = np.flatnonzero(np.abs(scene.points[:, axis] - level) < half)
        cut = scene.points[rows][:, shown]
        box = frame(cut, scene.voxel) if len(cut) else scene.box()[:, shown]
        width, height = np.ptp(box, axis=0)
        figure = Figure((_INCHES, 0.7 + _INCHES * min(height / width, 0.9)), layout="constrained")
        axes = figure.add_subplot(aspect="equal", xlim=box[:, 0], ylim=box[:, 1])
        _draw(axes, cut, scene.stations[rows], 1.5)
        axes.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        digits = max(0, 1 - int(np.floor(np.log10(half))))
        where = f"{'xyz'[axis]} = {level:.{digits}f}, {2 * half:.{digits}f} thick"
        pictures.append(Picture(f"{kind} slice at {where}.", png(figure, _DPI)))
    return pictures + _close_ups(scene)


def backdrop(scene: Scene, low: np.ndarray, high: np.ndarray) -> bytes:
    """The walls from above, in grey, filling the picture from `low` to `high`."""
    figure = Figure((_INCHES, _INCHES * (high[1] - low[1]) / (high[0] - low[0])))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    walls = scene.points[np.abs(scene.normals[:, 2]) < _UPRIGHT][:200_000]
    axes.plot(walls[:, 0], walls[:, 1], ".", markersize=1, markeredgewidth=0, color="#b4b9bf")
    axes.set_axis_off()
    return png(figure, _DPI)


def _level(scene: Scene, axis: int, wish: float) -> float:
    """A place for a cut that crosses many surfaces and runs along few, near `wish` if it can."""
    along, facing = scene.points[:200_000, axis], np.abs(scene.normals[:200_000, axis])
    low, high = np.quantile(along, [0.02, 0.98])
    edges = np.linspace(low - scene.voxel, high + scene.voxel, 120)
    gain = np.histogram(along, edges, weights=np.where(facing < 0.8, 1.0, -3.0))[0]
    middles = (edges[1:] + edges[:-1]) / 2
    return float(middles[np.argmax(gain / (1 + 3 * np.abs(middles - wish) / np.ptp(edges)))])


def _close_ups(scene: Scene) -> list[Picture]:
    spots = _shared_spots(scene)
    if not spots:
        return []
    figure = Figure((_INCHES, 2.3 * -(-len(spots) // 3)), layout="constrained")
    for number, spot in enumerate(spots):
        point = scene.points[spot]
        nearby = _within(scene.points, point, 2 * _PATCH * scene.voxel)
        points, stations = scene.points[nearby], scene.stations[nearby]
        patch = points[_within(points, point, _PATCH / 2 * scene.voxel)]
        normal = np.linalg.eigh(np.cov(patch.T, bias=True))[1][:, 0]
        along = np.cross(normal, [0, 0, 1] if abs(normal[2]) < 0.9 else [0, 1, 0])
        along /= np.linalg.norm(along)
        local = (points - point) @ np.array([along, normal, np.cross(along, normal)]).T
        reach = scene.voxel * np.array([_PATCH, _DEPTH, _HALF_THICKNESS])
        rows = np.flatnonzero((np.abs(local) < reach).all(1))
        axes = figure.add_subplot(-(-len(spots) // 3), 3, number + 1)
        _draw(axes, local[rows, :2], stations[rows], 9)
        axes.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
        digits = max(0, -int(np.floor(np.log10(scene.voxel))))
        axes.set_title(f"at {', '.join(f'{x:z.{digits}f}' for x in point)}", fontsize=8)
    caption = "Close-ups of shared surfaces, stretched across the surface so that a gap shows."
    return [Picture(caption, png(figure, _DPI))]


def _shared_spots(scene: Scene) -> list[int]:
    """Flat places that several stations saw, far from each other and facing different ways."""
    points, normals, stations = (x[:150_000] for x in (scene.points, scene.normals, scene.stations))
    tried = np.arange(min(300, len(points)))
    seen = np.zeros(len(tried))
    for spot in tried:
        near = _within(points, points[spot], _PATCH / 2 * scene.voxel)
        flat = np.mean(np.abs(normals[near] @ normals[spot]) > 0.95) > 0.98
        seen[spot] = flat * np.count_nonzero(np.bincount(stations[near]) > 0.1 * len(near))
    tried = tried[seen > 1]
    size = np.ptp(scene.box(), axis=0).max()
    spots, novelty = list[int](), np.ones(len(tried))
    while len(spots) < min(_CLOSE_UPS, len(tried)):
        spots.append(int(tried[np.argmax(novelty * seen[tried])]))
        apart = np.linalg.norm(points[tried] - points[spots[-1]], axis=1) / size
        novelty = np.minimum(
            novelty, apart + 0.5 - 0.5 * np.abs(normals[tried] @ normals[spots[-1]])
        )
    return spots


def _within(points: np.ndarray, middle: np.ndarray, reach: float) -> np.ndarray:
    """The rows of the points in a cube. Each axis narrows the search of the next."""
    rows = np.flatnonzero(np.abs(points[:, 0] - middle[0]) < reach)
    for axis in (1, 2):
        rows = rows[np.abs(points[rows, axis] - middle[axis]) < reach]
    return rows


def _draw(axes: Axes, points: np.ndarray, stations: np.ndarray, size: float) -> None:
    palette = np.array([colours.rgb(index) for index in range(stations.max(initial=0) + 1)])
    axes.scatter(points[:, 0], points[:, 1], size, palette[stations], linewidths=0)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelsize=8)
