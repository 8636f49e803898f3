"""The report of `adjust`."""

from dataclasses import replace

import numpy as np

from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.text.table import Table
from cloudreg.io.units import Unit, figure
from cloudreg.report import quality
from cloudreg.report.delivery import points
from cloudreg.report.delivery.grading import STATION, Graded, Grading, Step, millimetres
from cloudreg.report.delivery.parts import Delivery, Panel, Record
from cloudreg.report.network import tables
from cloudreg.report.network.plan import plan
from cloudreg_kernels.core.models import MODELS

KEYS = (*points.KEYS, "stations", "residuals", "reliability")
_MOST_ROWS = 5000


def network_report(
    network: Network, unit: Unit, tolerance: float | None, record: Record
) -> Delivery:
    targets, graded, panels = (
        points.Points(network, unit, {}, {}, False, MODELS[network.model].scales),
        [],
        [],
    )
    for node, own in enumerate(network.stations):
        if own.placed:
            remedy = Step(f"To fix {own.name} better, let it see more targets, or control.")
            meaning, panel = "the precision of its position", f"station-{node}"
            graded.append(Graded(STATION, own.name, own.position_sigma, meaning, panel, remedy))
            facts = [
                ("Position ±", unit.text(own.position_sigma)),
                ("Rotation ±", f"{figure(own.rotation_sigma)}°"),
                ("Placed", own.reason),
            ]
            panels.append(Panel(panel, f"Station {own.name}", facts))
    grading = Grading(graded + targets.graded(), unit, tolerance)
    drawn, legend = plan(targets, grading)

    worst = np.argsort(network.quality.least_p_value, kind="stable")[:_MOST_ROWS].tolist()
    tests = quality.tables(network.quality, ["station", "id"], network.observations, worst, unit)
    notes = [*tables.statistics(network), *network.notes]
    if len(worst) < len(network.observations):
        notes.append(f"The tables show the {_MOST_ROWS} observations that test worst.")
    steps = [Step("Find the cause of each doubt above, and run again.")] * bool(network.doubts)
    steps += [Step("Find the cause of each rejected observation.")] * bool(network.rejected)
    if unchecked := int(network.quality.unchecked.sum()):
        steps.append(
            Step(
                f"Observations not checked in every direction: {unchecked}. See that none matters."
            )
        )
    *known, of_targets, rejected = targets.tables(grading)
    return Delivery(
        headline=tables.headline(network),
        frame=tables.datum(network),
        grading=grading,
        doubts=network.doubts,
        notes=notes,
        steps=steps,
        is_checked=not (unchecked or network.rejected),
        plans=[drawn],
        legend=legend,
        panels=panels + targets.panels(),
        tables=[
            rejected,
            *known,
            _stations(network, grading),
            of_targets,
            *(replace(table, key=key) for table, key in zip(tests, KEYS[-2:])),
        ],
        record=record,
    )


def _stations(network: Network, grading: Grading) -> Table:
    unit, stations = grading.unit, network.stations
    order = sorted(
        range(len(stations)), key=lambda k: -np.nan_to_num(stations[k].position_sigma, nan=np.inf)
    )
    rows = [["station", "placed", "reason", "position ± [mm]", "rotation ± [°]"]]
    rows[0] += [f"{axis} [{unit.name}]" for axis in "xyz"]
    for own in (stations[node] for node in order):
        figures = *millimetres(unit, own.position_sigma), figure(own.rotation_sigma)
        origin = quality.fixed(own.transform.translation, 4)
        rows.append([own.name, "yes" if own.placed else "NO", own.reason, *figures, *origin])
    is_bad = [not stations[k].placed or grading.fails(stations[k].position_sigma) for k in order]
    return Table(
        "Stations",
        rows,
        "x, y and z are the station's origin. The position's ± is that of its targets' centroid.",
        3,
        (np.flatnonzero(is_bad) + 1).tolist(),
        key="stations",
        panels=[f"station-{node}" * stations[node].placed for node in order],
    )
