"""An adjusted network as `poses.json`, `points.csv` and a report."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.network.observations import CONTROL, Observations
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.saved import calibration, records, results
from cloudreg.io.text.point_list import csv_text
from cloudreg.io.text.table import Table
from cloudreg.io.units import figure
from cloudreg.report import quality
from cloudreg.report.control.tables import grid_record
from cloudreg.report.document import Document, Picture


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


def poses_text(
    network: Network, seen: Observations, checksums: Mapping[Path, str], frame: dict[str, Any]
) -> str:
    unchecked = np.flatnonzero(network.quality.unchecked)
    more = frame | {
        "model": network.model,
        "sigma0": network.sigma0,
        "redundancy": network.overall.redundancy,
        "doubts": network.doubts,
        **findings_record(network),
        **calibration.record(network.scanner),
    }
    for key, rows in (("suspects", network.quality.suspects), ("unchecked", unchecked)):
        more[key] = [dict(zip(("station", "id"), network.observations[row])) for row in rows]
    more["targets"] = records.targets(network.ids, network.points, network.sigmas)
    stations = [
        replace(
            records.station(own, file, checksums[Path(file)]),
            scanner_pose=np.eye(4) if own.name in network._corrected else None,
        )
        for own, file in zip(network.stations, seen.files)
    ]
    return results.poses_text(network.reference, stations, [], more)


def points_text(network: Network) -> str:
    header = ["id", "x", "y", "z", "sx", "sy", "sz"]
    return csv_text(header, [[name] for name in network.ids], np.c_[network.points, network.sigmas])


def headline(network: Network) -> str:
    placed, count = sum(station.placed for station in network.stations), len(network.stations)
    return f"{placed} of {count} stations are adjusted on {len(network.ids)} targets"


def datum(network: Network) -> str:
    is_tied = network.reference == CONTROL
    return "the control" if is_tied else f"{network.reference}, as a free network"


def statistics(network: Network) -> list[str]:
    unchecked, suspects = int(network.quality.unchecked.sum()), len(network.quality.suspects)
    counts = len(network.observations), len(network.rejected), suspects, unchecked
    return [
        quality.global_test(network.overall),
        "Observations: {} used, {} rejected, {} suspect but kept, {} not checked in every "
        "direction.".format(*counts),
    ]


def brief_document(network: Network) -> Document:
    """The verdict, the rejected observations and the stations: what the terminal shows."""
    summary = [f"Doubt: {doubt}." for doubt in network.doubts]
    summary += [*statistics(network), f"The frame is that of {datum(network)}."]
    parts: list[Table | Picture] = []
    if network.rejected:
        rows = [[r.station, r.id, ", ".join(r.alike), figure(r.size)] for r in network.rejected]
        header = ["station", "id", "could as well be", "off by"]
        note = "In the order of their removal."
        parts.append(Table("Rejected observations", [header, *rows], note, 3))
    trust = ": NOT to be trusted as it stands" * bool(network.doubts)
    return Document(headline(network) + trust, "", summary, [*parts, _stations(network)])


def _stations(network: Network) -> Table:
    rows = [["station", "placed", "", "x", "y", "z", "position ±", "rotation ±, °"]]
    for own in network.stations:
        figures = (
            *quality.fixed(own.transform.translation, 4),
            figure(own.position_sigma),
            figure(own.rotation_sigma),
        )
        rows.append([own.name, "yes" if own.placed else "NO", own.reason, *figures])
    return Table("Stations", rows, names=3)
