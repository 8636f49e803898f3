"""A survey's targets and variance components, as tables."""

import numpy as np

from cloudreg.geodesy.network.links import CLOUDS, LEVEL
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.io.text.table import Table
from cloudreg.registration.survey.placing import Registration
from cloudreg.report import quality
from cloudreg.report.wording import figure


def target_tables(registration: Registration) -> list[Table]:
    """The targets, if there are any, and how precise each kind of observation proved to be."""
    network, seen = registration.network, registration.solution.problem.seen
    kinds = {seen.ids[target]: kind for target, kind in zip(seen.target, seen.kinds)}
    misses: dict[str, list[float]] = {name: [] for name in network.ids}
    for (station, name), residual in zip(network.observations, network.quality.residuals):
        misses[name] += [float(np.linalg.norm(residual))] if station != CONTROL else []
    rows = [["id", "kind", "", "x", "y", "z", "±", "stations", "largest residual"]]
    moved = {one.id for one in network.rejected if one.station != CONTROL}
    for name, point, sigmas in zip(network.ids, network.points, network.sigmas):
        worst = figure(max(misses[name])) if misses[name][1:] else "-"
        figures = *quality.fixed(point, 4), figure(float(np.linalg.norm(sigmas)))
        rows.append(
            [name, kinds[name], "MOVED" * (name in moved), *figures, str(len(misses[name])), worst]
        )
    marked = [number for number, name in enumerate(network.ids, 1) if name in moved]
    tables = (
        [Table("Targets", rows, "points.csv has them with every digit.", 3, marked)]
        if rows[1:]
        else []
    )

    meanings = {
        CLOUDS: "times the standard deviations that the clouds give",
        LEVEL: "degrees, for each tilt of a station",
        CONTROL: "times the stated or assumed standard deviations",
    }
    rows = [["observations", "meaning", "component"]] + [
        [kind, meanings.get(kind, "a length, beside each sighting's own deviation"), figure(value)]
        for kind, value in network.components.items()
    ]
    note = "Estimated from the residuals, and included in every ± figure."
    return tables + ([Table("Variance components", rows, note, 2)] if rows[1:] else [])
