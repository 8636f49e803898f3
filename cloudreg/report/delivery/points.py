"""Targets, control and check points: their grades, tables, panels and marks."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.saved.edits import drop_lines
from cloudreg.io.text.table import Table
from cloudreg.io.units import Unit
from cloudreg.report.delivery.grading import CHECK, TARGET, Graded, Grading, Step, millimetres
from cloudreg.report.delivery.parts import Panel
from cloudreg.report.delivery.plan import Mark
from cloudreg.report.quality import fixed

KEYS = ("checks", "control", "targets", "rejected")


@dataclass(frozen=True, eq=False)
class Points:
    network: Network
    unit: Unit
    checks: Mapping[str, np.ndarray]  # the control less the survey, by id
    kinds: Mapping[str, str]  # by id, where they are known
    takes_edits: bool
    scales_residuals: bool = True  # whether the stations' residuals are in their own units
    held_control: Mapping[str, np.ndarray] = field(default_factory=dict)  # an earlier tie's misfits

    @cached_property
    def residuals(self) -> dict[str, dict[str, np.ndarray]]:
        """By target and by station or CONTROL, in the result's unit."""
        scaled = self.network.stations if self.scales_residuals else []
        scales = {own.name: own.transform.scale for own in scaled}
        found: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for (station, name), own in zip(self.network.observations, self.network.quality.residuals):
            found[name][station] = own * scales.get(station, 1)
        return found

    @cached_property
    def panel_ids(self) -> dict[str, str]:
        return {name: f"target-{row}" for row, name in enumerate(self.network.ids)}

    @cached_property
    def _worst(self) -> dict[str, tuple[float, str]]:
        """For each target, the longest residual and whose it is. NaN if it is observed once."""
        sizes = (
            (name, [(_length(own), station) for station, own in self.residuals[name].items()])
            for name in self.network.ids
        )
        return {name: max(own) if own[1:] else (np.nan, "") for name, own in sizes}

    def graded(self) -> list[Graded]:
        graded = []
        for name, (size, station) in self._worst.items():
            meaning = f"its residual from {'the control' if station == CONTROL else station}"
            panel = self.panel_ids[name]
            graded.append(Graded(TARGET, name, size, meaning, panel, self._remedy(name, station)))
        for name, misfit in self.checks.items():
            plan, height = (self.unit.text(abs(x)) for x in _plan_and_height(misfit))
            remedy = Step(f"Check the coordinates of {name}, and that control lies all round it.")
            meaning, panel = f"{plan} in plan, {height} in height", self.panel_ids.get(name, "")
            graded.append(Graded(CHECK, name, _length(misfit), meaning, panel, remedy))
        return graded

    def marks(self, on_page: Callable[[np.ndarray], np.ndarray], grading: Grading) -> list[Mark]:
        """For each target, in the network's order."""
        rejected, marks = {one.id for one in self.network.rejected}, []
        for name, place in zip(self.network.ids, on_page(self.network.points)):
            is_known = name in self._control or name in self.checks
            size = np.fmax(self._worst[name][0], _length(self.checks.get(name, np.zeros(3))))
            shape, is_bad = (
                "control" if is_known else "target",
                name in rejected or grading.fails(size),
            )
            marks.append(Mark(place, name, shape, panel=self.panel_ids[name], is_bad=is_bad))
        return marks

    def panels(self) -> list[Panel]:
        network, unit, panels = self.network, self.unit, []
        for name, point, sigmas in zip(network.ids, network.points, network.sigmas):
            facts = [("Kind", self.kinds[name])] if name in self.kinds else []
            facts += [(f"x, y, z [{unit.name}]", ", ".join(fixed(point, 4)))]
            facts += [("Precision", unit.text(_length(sigmas)))]
            facts += [
                (f"Residual, {station}", unit.text(_length(residual)))
                for station, residual in self.residuals[name].items()
            ]
            if name in self.checks:
                facts.append(("Misfit as a check point", unit.text(_length(self.checks[name]))))
            edit = self._remedy(name, self._worst[name][1])
            edit = Step("To leave out its worst sighting:", edit.lines)
            title = f"Target {name}"
            panels.append(
                Panel(self.panel_ids[name], title, facts, edit=edit if edit.lines else None)
            )
        return panels

    def tables(self, grading: Grading) -> list[Table]:
        """Those of KEYS."""
        return [
            self._misfits("Check points", "checks", self.checks, grading),
            self._misfits("Control points", "control", self._control, grading),
            self._targets(grading),
            self._rejected(),
        ]

    @cached_property
    def _control(self) -> dict[str, np.ndarray]:
        tied = {name: self._misfit(own) for name, own in self.residuals.items() if CONTROL in own}
        return {**self.held_control, **tied}

    @cached_property
    def _rotations(self) -> dict[str, np.ndarray]:
        return {own.name: own.transform.rotation for own in self.network.stations}

    def _misfit(self, residuals: Mapping[str, np.ndarray]) -> np.ndarray:
        """A control point's. A fixed one has no residual, so it is held against its sightings."""
        seen = [self._rotations[name] @ own for name, own in residuals.items() if name != CONTROL]
        own = residuals[CONTROL]
        return np.where(own == 0, -np.mean(seen, axis=0), own) if seen else own

    def _remedy(self, name: str, station: str) -> Step:
        if station == CONTROL:
            return Step(f"Check the coordinates of the control point {name}.")
        if not (self.takes_edits and station):
            return Step(f"Check how {station} measured {name}.")
        text = f"If {station} saw {name} badly, add this to a file and run again with --edits FILE:"
        return Step(text, drop_lines(station, name))

    def _misfits(
        self, title: str, key: str, misfits: Mapping[str, np.ndarray], grading: Grading
    ) -> Table:
        names = sorted(misfits, key=lambda name: -_length(misfits[name]))
        parts = np.reshape([_plan_and_height(misfits[name]) for name in names], (-1, 2))
        header = ["id", *(f"{x} [mm]" for x in ("dx", "dy", "plan", "height", "in all"))]
        rows = [
            [name, *millimetres(self.unit, *misfits[name][:2], *own, _length(misfits[name]))]
            for name, own in zip(names, parts)
        ]
        known = np.isfinite(parts).sum(0)
        rms = np.sqrt(np.nansum(parts**2, 0) / np.where(known, known, np.nan))
        note = "The given coordinates less the survey's. RMS: {} in plan, and {} in height."
        return Table(
            title,
            [header, *rows],
            note.format(*map(self.unit.text, rms)),
            marked=[k for k, name in enumerate(names, 1) if grading.fails(_length(misfits[name]))],
            key=key,
            panels=[self.panel_ids.get(name, "") for name in names],
        )

    def _targets(self, grading: Grading) -> Table:
        network, unit = self.network, self.unit
        rows = [["id", "kind", "worst from", "residual [mm]", "precision [mm]", "observed"]]
        rows[0] += [f"{axis} [{unit.name}]" for axis in "xyz"]
        sizes, sigmas = [self._worst[name][0] for name in network.ids], network.sigmas
        order = np.argsort(np.negative(sizes), kind="stable")
        for row in order:
            name = network.ids[row]
            figures = (
                *millimetres(unit, sizes[row], _length(sigmas[row])),
                len(self.residuals[name]),
            )
            words = name, self.kinds.get(name, ""), self._worst[name][1]
            rows.append([*words, *map(str, figures), *fixed(network.points[row], 4)])
        return Table(
            "Targets",
            rows,
            "The residual is the longest of a target's. points.csv has them with every digit.",
            3,
            [k for k, row in enumerate(order, 1) if grading.fails(sizes[row])],
            key="targets",
            panels=[self.panel_ids[network.ids[row]] for row in order],
        )

    def _rejected(self) -> Table:
        rows = [
            [one.station, one.id, ", ".join(one.alike), *millimetres(self.unit, one.size)]
            for one in self.network.rejected
        ]
        header, note = ["station", "id", "could as well be", "off by [mm]"], "These are not used."
        return Table("Rejected observations", [header, *rows], note, 3, key="rejected")


def _length(vector: np.ndarray) -> float:
    """Over the coordinates that are known."""
    return float(np.sqrt(np.nansum(vector**2)))


def _plan_and_height(misfit: np.ndarray) -> tuple[float, float]:
    return float(np.hypot(*misfit[:2])), float(misfit[2])
