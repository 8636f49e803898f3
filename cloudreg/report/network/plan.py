"""A network from above, with error ellipses and residual vectors."""

import numpy as np

from cloudreg.report import colours
from cloudreg.report.delivery.grading import Grading
from cloudreg.report.delivery.plan import Line, Mark, Plan, Sheet
from cloudreg.report.delivery.points import Points
from cloudreg.report.drawing import PLANE_95, ellipse

_MOST_DRAWN = 15_000  # sightings, from the longest residual


def plan(targets: Points, grading: Grading) -> tuple[Plan, str]:
    """The plan and its legend."""
    network = targets.network
    rows = {name: row for row, name in enumerate(network.ids)}
    poses = {own.name: own.transform for own in network.stations if own.placed}
    points = network.points[:, :2]
    sights = [(station, rows[name]) for station, name in network.observations if station in poses]
    turned = np.array([poses[station].scale * poses[station].rotation for station, _ in sights])
    residuals = np.einsum("mij,mj->mi", turned, network.quality.residuals[: len(sights)])[:, :2]
    outlines = np.array([PLANE_95 * ellipse(c[:2, :2]).T[::4] for c in network.covariances])

    # A station is drawn at its origin, unless that is far from its targets, as a model's may be.
    places = {}
    for name, own in _by_station(sights).items():
        middle, reach = points[own].mean(0), np.ptp(points[own], axis=0).max()
        origin = poses[name].translation[:2]
        places[name] = origin if np.linalg.norm(origin - middle) < 2 * reach else middle
    spacing = np.ptp(points, axis=0).max() / np.sqrt(len(points) + 30)
    size = max(np.abs(outlines).max(), np.abs(residuals).max(), 1e-9 * spacing, 1e-300)
    zoom = float(f"{0.45 * spacing / size:.1g}")

    sheet = Sheet.round(np.vstack([points, *places.values()]))
    drawn = np.argsort(-np.hypot(*residuals.T))[:_MOST_DRAWN]
    ends = points[[sights[k][1] for k in drawn]]
    shapes = {
        "sight": np.stack([[places[sights[k][0]] for k in drawn], ends], 1),
        "ellipse": (points[:, None] + zoom * outlines)[:_MOST_DRAWN],
        "residual": np.stack([ends, ends + zoom * residuals[drawn]], 1),
    }
    lines = [Line(one, style) for style, some in shapes.items() for one in sheet.on_page(some)]
    marks = [
        Mark(
            sheet.on_page(places[own.name]), own.name, "station", colours.css(2), f"station-{node}"
        )
        for node, own in enumerate(network.stations)
        if own.name in places
    ]
    marks += targets.marks(sheet.on_page, grading)[:_MOST_DRAWN]
    legend = (
        "From above. Dots are stations, diamonds targets, and triangles control; a red ring marks "
        "a rejection or a fail. Blue is each target's 95% ellipse. Orange are the residuals, from "
        f"the adjusted target to where a station saw it. Both are enlarged {zoom:,.6g} times."
    )
    return Plan("", sheet, targets.unit, marks, lines), legend


def _by_station(sights: list[tuple[str, int]]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for station, row in sights:
        rows.setdefault(station, []).append(row)
    return rows
