"""The frame that a registered survey stands in, and its `poses.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cloudreg.geodesy.control.reading import Control
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io import formats, systems
from cloudreg.io.names import unrooted, without_roots
from cloudreg.io.saved import calibration, records, results
from cloudreg.io.saved.held import HeldControl
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.systems import SystemChoice
from cloudreg.outcomes import ScannerErrors
from cloudreg.registration.station.reading import sources
from cloudreg.registration.tying import Tie
from cloudreg.report.control import tables
from cloudreg.report.network.tables import findings_record, frame_record
from cloudreg.report.survey.page import Contents
from cloudreg.report.survey.setups import Setup
from cloudreg.workflows import arguments
from cloudreg.workflows.registering.inputs import Stations


@dataclass(frozen=True, eq=False)
class Poses:
    tie: Tie
    targets: Network  # with those of a held survey
    stations: Stations
    control: Control | None  # as given, whether the survey could be tied to it or not
    crs: str | None  # the option
    checksums: Mapping[Path, str]
    about: Mapping[str, str]  # whose job it is

    @property
    def home(self) -> Path:
        """The reference's file."""
        return self.stations.scans[self.tie.registration.reference].path

    @property
    def held_control(self) -> HeldControl | None:
        """The held survey's tie, which stands unless a new one takes its place."""
        held = self.stations.held
        return held.control if held and not self.tie.fit else None

    @property
    def scanner(self) -> ScannerErrors | None:
        """The errors that are taken out of the points."""
        done, held = self.tie.registration, self.stations.held
        if held:
            return held.scanner
        return done.removed.errors(done.unit) if done.removed else None

    @property
    def contents(self) -> Contents:
        old, fit = self.held_control, self.tie.fit
        checks = fit.checks if fit else old.checks if old else {}
        setups = [
            Setup(formats.scan_name(scan), sources.stored_pose(scan)[:3, 2])
            for scan in self.stations.scans
        ]
        residuals = old.residuals if old else {}
        return Contents(self.targets, checks, residuals, self.stations.absent, setups)

    @property
    def frame(self) -> str:
        """Whose frame it is, in words."""
        if self.tie.fit:
            return "the control"
        held = self.stations.held
        return (
            f"the held survey in {unrooted(held.path)}"
            if held
            else self.tie.registration.survey.reference
        )

    @cached_property
    def system(self) -> SystemChoice:
        """That of what is written, and its unit."""
        unit = self.tie.registration.unit
        return replace(self._system, metres=unit.metres if unit.is_stated else None)

    @property
    def _system(self) -> SystemChoice:
        """A survey that is not tied is not in its control's system."""
        tied, held = self.control if self.tie.fit else None, self.stations.held
        if self.crs and (tied or not (self.control and arguments.result_crs(self.crs))):
            return systems.crs_choice(self.crs, None)
        if tied and tied.crs is not None:
            return SystemChoice(systems.system_of(tied.crs), whose="taken from the control")
        if held:
            system = systems.system_named(str(held.frame.get("crs", "")))
            return SystemChoice(system, whose="taken from the held survey")
        done = self.tie.registration
        # A station whose unit is converted cannot keep a system of its own.
        is_converted = any(own.scan.unit.metres != done.unit.metres for own in done.stations)
        system = None if tied else formats.system(self.home)
        return SystemChoice(system, keep=False if is_converted else None)

    @cached_property
    def records(self) -> list[StationRecord]:
        """Those of the run's stations. A held one has the very matrix that it had."""
        held, found = self.stations.held.stations if self.stations.held else {}, []
        done = self.tie.registration
        for own, scan, station in zip(done.survey.stations, self.stations.scans, done.stations):
            record = records.station(own, str(scan.path), self.checksums[scan.path], scan.scan or 0)
            matrix = held.get(own.name, record).matrix
            stretch = systems.stretch_of(formats.system(scan.path))
            place = station.scan.centre if station.has_viewpoint else None
            more = {"height_scale": stretch[2], "viewpoint": place, "columns": scan.columns}
            pose = station.scan.mount.pose if self.scanner and station.scan.mount else None
            found.append(replace(record, matrix=matrix, scanner_pose=pose, **more))
        return found

    def text(
        self,
        remarks: Sequence[str],
        doubts: list[str],
        tolerance: float | None,
        files: dict[str, Any],
    ) -> str:
        done, fit, held = self.tie.registration, self.tie.fit, self.stations.held
        more = {"reference": CONTROL if fit else done.survey.reference}
        more |= frame_record(self.control if fit else None, None)
        more |= held.frame if held and not fit else {}
        more |= records.lengths(done.unit, tolerance)
        wkt = self.system.system and self.system.system.wkt
        keys = more | {"crs": wkt or None, "doubts": doubts} | findings_record(done.network)
        keys |= {"remarks": list(remarks), "by_hand": list(self.tie.by_hand)} | files
        keys |= calibration.record(self.scanner)
        keys |= {"about": dict(self.about)} if self.about else {}
        if fit:
            record = tables.record(fit, []) | {"doubts": without_roots(fit.doubts, self.checksums)}
            keys["control"] = {"from_station": done.survey.reference} | record
        elif self.held_control:
            keys["control"] = self.held_control.record
        keys["targets"] = records.targets(
            self.targets.ids, self.targets.points, self.targets.sigmas
        )
        links = [*map(records.link, done.survey.links)]
        measured = {_ends(own) for own in links}
        links += [
            own
            for own in (held.links if held else ())
            if held and _ends(own) <= held.stations.keys() and _ends(own) not in measured
        ]
        stations = self.records + self.stations.absent
        return results.poses_text(more["reference"], stations, links, keys)


def _ends(link: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(str(link.get(end)) for end in ("source", "target"))
