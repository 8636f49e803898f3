"""An adjusted network as `poses.json`, `points.csv` and a report."""

from dataclasses import replace
from typing import Any

import numpy as np

from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.network.observations import CONTROL, Observations
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.saved import records, results
from cloudreg.io.text.point_list import csv_text
from cloudreg.io.text.table import Table
from cloudreg.report import quality
from cloudreg.report.control.tables import grid_record
from cloudreg.report.document import Document, Picture
from cloudreg.report.network.plan import plan
from cloudreg.report.wording import figure

_MOST_ROWS = 5000


def frame_record(control: Control | None, crs: Any) -> dict[str, Any]:
    """The keys of `poses.json` that say whose frame it is in.

    Args:
        control: That which the result is tied to, if any.
        crs: pyproj's system of a result that is not tied.
    """
    crs = control.crs if control else crs
    frame = {"frame": "control" if control else "station", "crs": crs and crs.to_wkt()}
    return frame | grid_record(control.grid if control else None)


def findings_record(network: Network) -> dict[str, Any]:
    """The keys of `poses.json` on what was rejected, and on the precision that was estimated."""
    return {
        "rejected": [{"station": r.station, "id": r.id} for r in network.rejected],
        "variance_components": network.components,
    }


def poses_text(network: Network, seen: Observations, frame: dict[str, Any]) -> str:
    unchecked = np.flatnonzero(network.quality.unchecked)
    more = frame | {
        "model": network.model,
        "sigma0": network.sigma0,
        "redundancy": network.overall.redundancy,
        "doubts": network.doubts,
        **findings_record(network),
    }
    for key, rows in (("suspects", network.quality.suspects), ("unchecked", unchecked)):
        more[key] = [dict(zip(("station", "id"), network.observations[row])) for row in rows]
    stations = [records.station(own, file) for own, file in zip(network.stations, seen.files)]
    return results.poses_text(network.reference, stations, [], more)


def points_text(network: Network) -> str:
    header = ["id", "x", "y", "z", "sx", "sy", "sz"]
    return csv_text(header, [[name] for name in network.ids], np.c_[network.points, network.sigmas])


def brief_document(network: Network) -> Document:
    """The verdict, the rejected observations and the stations: what the terminal shows."""
    placed = sum(station.placed for station in network.stations)
    headline = (
        f"{placed} of {len(network.stations)} stations are adjusted on {len(network.ids)} targets"
    )
    datum = (
        "the control" if network.reference == CONTROL else f"{network.reference}, as a free network"
    )
    summary = [f"Doubt: {doubt}." for doubt in network.doubts]
    summary += [quality.global_test(network.overall), f"The frame is that of {datum}."]
    unchecked, suspects = int(network.quality.unchecked.sum()), len(network.quality.suspects)
    counts = len(network.observations), len(network.rejected), suspects, unchecked
    summary.append(
        "Observations: {} used, {} rejected, {} suspect but kept, {} not checked in every "
        "direction.".format(*counts)
    )

    parts: list[Table | Picture] = []
    if network.rejected:
        rows = [[r.station, r.id, ", ".join(r.alike), figure(r.size)] for r in network.rejected]
        header = ["station", "id", "could as well be", "off by"]
        note = "In the order of their removal."
        parts.append(Table("Rejected observations", [header, *rows], note, 3))
    if network.doubts:
        headline, mood = f"{headline}: NOT to be trusted as it stands", "failed"
    else:
        mood = "unchecked" if unchecked or network.rejected else ""
    return Document(headline, mood, summary, [*parts, _stations(network)])


def network_document(network: Network) -> Document:
    """The whole report, with the plan, the targets and the test of each observation."""
    brief = brief_document(network)
    note = (
        "From above. Blue: each target's 95% ellipse. Orange: the residuals, from the adjusted "
        "target to where a station saw it. Triangles are control, squares are stations, and a "
        "cross is a rejection."
    )
    *rejected, stations = brief.parts
    parts = [*rejected, Picture("Plan", plan(network), note), stations, _targets(network)]
    worst = np.sort(np.argsort(network.quality.least_p_value, kind="stable")[:_MOST_ROWS])
    summary = list(brief.summary)
    if len(worst) < len(network.observations):
        summary.append(f"The tables show the {_MOST_ROWS} observations that test worst.")
    parts += quality.tables(network.quality, ["station", "id"], network.observations, list(worst))
    if network.notes:
        parts.append(Table("Notes on the input", [["note"], *([note] for note in network.notes)]))
    return replace(brief, summary=summary, parts=parts)


def _stations(network: Network) -> Table:
    rows = [["station", "placed", "", "x", "y", "z", "position ±", "rotation ±, °"]]
    for own in network.stations:
        figures = (
            *quality.fixed(own.transform.translation, 4),
            figure(own.position_sigma),
            figure(own.rotation_sigma),
        )
        rows.append([own.name, "yes" if own.placed else "NO", own.reason, *figures])
    note = "x, y and z are the station's origin. The position's ± is that of its targets' centroid."
    marked = [number for number, own in enumerate(network.stations, 1) if not own.placed]
    return Table("Stations", rows, note, 3, marked)


def _targets(network: Network) -> Table:
    rows = [["id", "x", "y", "z", "sx", "sy", "sz"]]
    for name, point, sigmas in zip(network.ids[:_MOST_ROWS], network.points, network.sigmas):
        rows.append([name, *quality.fixed(point, 4), *map(figure, sigmas)])
    return Table("Targets", rows, "points.csv has every target, with every digit.")
