"""A network from above, with error ellipses and residual vectors."""

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection

from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network
from cloudreg.report import colours, drawing

_MOST_LABELS = 150


def plan(network: Network) -> bytes:
    figure, (axes,) = drawing.grid(1, 1, (10, 7.5))
    rows = {name: row for row, name in enumerate(network.ids)}
    poses = {own.name: own.transform for own in network.stations if own.placed}
    points = network.points[:, :2]
    sights = [(station, rows[name]) for station, name in network.observations if station in poses]
    ends = points[[row for _, row in sights]]
    turned = np.array([poses[station].scale * poses[station].rotation for station, _ in sights])
    residuals = np.einsum("mij,mj->mi", turned, network.quality.residuals[: len(sights)])[:, :2]
    outlines = np.array(
        [drawing.PLANE_95 * drawing.ellipse(c[:2, :2]).T for c in network.covariances]
    )

    # A station is drawn at its origin, unless that is far from its targets, as a model's may be.
    places = {}
    for name, own in _by_station(sights).items():
        middle, reach = points[own].mean(0), np.ptp(points[own], axis=0).max()
        origin = poses[name].translation[:2]
        places[name] = origin if np.linalg.norm(origin - middle) < 2 * reach else middle
    spacing = np.ptp(points, axis=0).max() / np.sqrt(len(points) + 30)
    size = max(np.abs(outlines).max(), np.abs(residuals).max(), 1e-9 * spacing, 1e-300)
    zoom = float(f"{0.45 * spacing / size:.1g}")

    lines = np.stack([[places[station] for station, _ in sights], ends], 1)
    axes.add_collection(LineCollection(list(lines), colors="#d5d9dd", linewidths=0.5))
    axes.add_collection(
        PolyCollection(points[:, None] + zoom * outlines, color=colours.css(0), alpha=0.3)
    )
    vectors = np.stack([ends, ends + zoom * residuals], 1)
    axes.add_collection(
        LineCollection(list(vectors), colors=colours.css(1), linewidths=1.3, zorder=4)
    )
    marks = {
        "^": [rows[name] for station, name in network.observations if station == CONTROL],
        "x": [rows[r.id] for r in network.rejected if r.id in rows],
    }
    small = len(points) > _MOST_LABELS
    axes.plot(*points.T, ".", color="#333333", markersize=1 if small else 3, zorder=5)
    axes.plot(
        *np.transpose(list(places.values())),
        "s",
        color=colours.css(2),
        markersize=2 if small else 6,
    )
    for (marker, own), colour in zip(marks.items(), ("#333333", "#b3261e")):
        axes.plot(*points[own].T, marker, color=colour, markersize=11, fillstyle="none", zorder=6)
    for name, place in [] if small else [*zip(network.ids, points), *places.items()]:
        drawing.label(
            axes.annotate("", place, (5, 4), textcoords="offset points", fontsize=8), name
        )
    axes.set(title=f"Ellipses and residuals are enlarged {zoom:,.6g} times", xlabel="x", ylabel="y")
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    return drawing.png(figure)


def _by_station(sights: list[tuple[str, int]]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for station, row in sights:
        rows.setdefault(station, []).append(row)
    return rows
