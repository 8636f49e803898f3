"""Stations and links: their grades, tables and panels."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.io.saved.edits import forbid_lines
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.text.table import Table
from cloudreg.io.units import figure
from cloudreg.outcomes import NOWHERE, Link, Placement
from cloudreg.registration.survey.placing import Registration
from cloudreg.report import colours
from cloudreg.report.delivery.grading import LINK, STATION, Graded, Grading, Step, millimetres
from cloudreg.report.delivery.parts import Panel
from cloudreg.report.survey.overlaps import Overlap
from cloudreg.report.wording import chance
from cloudreg_kernels.core.models import MODELS

KEYS = ("stations", "links", "tried")


def link_id(one: Overlap) -> str:
    return "link-{}-{}".format(*one.pair)


def link_name(link: Link) -> str:
    return f"{link.source} on {link.target}"


@dataclass(frozen=True, eq=False)
class Linked:
    done: Registration
    overlaps: Sequence[Overlap]  # of the links between placed stations, from the widest gap
    absent: Sequence[StationRecord]  # held stations whose files were not found

    @cached_property
    def _links_of(self) -> dict[int, list[Overlap]]:
        found = defaultdict(list)
        for one in self.overlaps:
            for node in one.pair:
                found[node].append(one)
        return found

    @cached_property
    def _figures(self) -> np.ndarray:
        """For each station, the precision of its points and the median gap of its links."""
        figures = np.full((len(self.done.stations), 2), np.nan)
        for node, (own, station) in enumerate(zip(self.done.survey.stations, self.done.stations)):
            if own.placed and not station.is_blank:
                pose = own.transform @ station.from_file.inverse()
                arms = pose.apply(station.outline) - pose.apply(station.centroid)
                moves = differential.design(arms, MODELS["similarity"])
                variance = np.einsum("nip,pq,niq->", moves, own.covariance, moves) / len(arms)
                gaps = [one.gap for one in self._links_of[node] if math.isfinite(one.gap)]
                figures[node] = np.sqrt(abs(variance)), np.median(gaps or np.nan)
        return figures

    def size_of(self, node: int) -> float:
        return float(np.fmax(*self._figures[node]))

    def graded(self) -> list[Graded]:
        graded = []
        for node, own in enumerate(self.done.survey.stations):
            if self._figures[node, 1] > self._figures[node, 0]:
                meaning, remedy = "the median gap of its links", "Look at the sections of {}."
            else:
                meaning = "the precision of its points"
                remedy = "To fix {} better, add control, targets or a station near it."
            step = Step(remedy.format(own.name))
            graded.append(
                Graded(STATION, own.name, self.size_of(node), meaning, f"station-{node}", step)
            )
        for one in self.overlaps:
            name, meaning = link_name(one.link), "the gap between its surfaces"
            text = f"If {name} is a wrong link, add this to a file and run again with --edits FILE:"
            step = Step(text, forbid_lines([one.link.source, one.link.target]))
            graded.append(Graded(LINK, name, one.gap, meaning, link_id(one), step))
        return graded

    def panels(self, grading: Grading, unchecked: Sequence[str]) -> list[Panel]:
        """The links that the reader is told to look at are printed too."""
        stations = self.done.survey.stations
        placed = (node for node, own in enumerate(stations) if own.placed)
        links = [
            self._link_panel(one)._replace(
                is_printed=grading.fails(one.gap)
                or not (
                    one.link.checked_by_loop
                    or {one.link.source, one.link.target}.isdisjoint(unchecked)
                )
            )
            for one in self.overlaps
        ]
        return [*map(self._station_panel, placed), *links]

    def tables(self, grading: Grading) -> list[Table]:
        """Those of KEYS."""
        return [self._stations(grading), self._links(grading), self._tried()]

    def _station_panel(self, node: int) -> Panel:
        own, station, unit = (
            self.done.survey.stations[node],
            self.done.stations[node],
            self.done.unit,
        )
        facts = [
            ("Precision of its points", unit.text(self._figures[node, 0])),
            ("Median gap of its links", unit.text(self._figures[node, 1])),
            ("Looks levelled", self._level(node)),
            ("Scanner's place known", "yes" if station.has_viewpoint else "no"),
            ("Probability", chance(own.probability)),
            ("Placed because", own.reason),
        ]
        links = self._links_of[node]
        related = [(f"{link_name(x.link)}: {unit.text(x.gap)}", link_id(x)) for x in links]
        worst = link_id(links[0]) if links else ""
        return Panel(f"station-{node}", f"Station {own.name}", facts, related, also=worst)

    def _level(self, node: int) -> str:
        if node in self.done.leans:
            return f"no: it leans by {figure(self.done.leans[node])}° against the others"
        return "yes" if self.done.stations[node].stands_on_z else "no"

    def _link_panel(self, one: Overlap) -> Panel:
        link, unit = one.link, self.done.unit
        names = [link.source, link.target]
        facts = [
            ("Gap", unit.text(one.gap)),
            ("Noise of the surfaces", unit.text(link.rmse)),
            ("Loop misclosure", unit.text(link.misclosure) if link.checked_by_loop else "no loop"),
            ("Probability", chance(link.probability)),
            ("Overlap", f"{link.overlap:.0%}"),
        ]
        facts += (
            [] if one.sections else [("Sections", "none: they share too little smooth surface")]
        )
        return Panel(
            link_id(one),
            f"Link {link_name(link)}",
            facts,
            legend=list(zip(names, colours.of_pair(*one.pair))),
            sections=one.sections,
            edit=Step("To do without this link:", forbid_lines(names)),
        )

    def _stations(self, grading: Grading) -> Table:
        stations, unit = self.done.survey.stations, self.done.unit
        order = sorted(
            range(len(stations)),
            key=lambda node: (stations[node].placed, -np.nan_to_num(self.size_of(node))),
        )
        is_scaled = any(own.placed and own.transform.scale != 1 for own in stations)
        rows = [["station", "placed", "reason", "gap [mm]", "precision [mm]"]]
        rows[0] += [
            "position ± [mm]",
            "rotation ± [°]",
            "links",
            *["scale"] * is_scaled,
            "probability",
        ]
        for node in order:
            own = stations[node]
            lengths = millimetres(unit, *self._figures[node, ::-1], own.position_sigma)
            rows.append([own.name, "yes" if own.placed else "NO", own.reason, *lengths])
            rows[-1] += [figure(own.rotation_sigma), str(len(self._links_of[node]))]
            rows[-1] += [f"{own.transform.scale:.7g}" if own.placed else "-"] * is_scaled
            rows[-1] += [chance(own.probability)]
        for held in self.absent:
            own = Placement(held.name, True, NOWHERE, np.asarray(held.covariance), 0, False, "")
            lengths = millimetres(unit, np.nan, np.nan, own.position_sigma)
            rows.append([own.name, "yes", f"{held.reason}; its file was not found", *lengths])
            rows[-1] += [
                figure(own.rotation_sigma),
                "-",
                *["-"] * is_scaled,
                chance(held.probability or np.nan),
            ]
        is_bad = [not stations[node].placed or grading.fails(self.size_of(node)) for node in order]
        return Table(
            "Stations",
            rows,
            "The gap is the median over the station's links. The precision is the RMS error to "
            "expect in its points, and the ± figures are those of its centroid. They leave out an "
            "error that is the same everywhere, such as one of the scanner's scale.",
            3,
            (np.flatnonzero(is_bad) + 1).tolist(),
            key="stations",
            panels=[f"station-{node}" * stations[node].placed for node in order]
            + [""] * len(self.absent),
        )

    def _links(self, grading: Grading) -> Table:
        rows = [["link", "reason", "gap [mm]", "noise [mm]", "misclosure [mm]", "overlap [%]"]]
        for _, link, gap, _ in self.overlaps:
            lengths = millimetres(self.done.unit, gap, link.rmse, link.misclosure)
            rows.append([link_name(link), link.reason, *lengths, f"{100 * link.overlap:.0f}"])
        return Table(
            "Links",
            rows,
            "The gap is the widest that the final poses leave between shared surfaces. The noise "
            "is the surfaces' RMS distance where they fit best. The misclosure is that of the "
            "link's shortest loop, before the adjustment; a dash means that it is on none.",
            2,
            [k for k, one in enumerate(self.overlaps, 1) if grading.fails(one.gap)],
            key="links",
            panels=[*map(link_id, self.overlaps)],
        )

    def _tried(self) -> Table:
        used = {one.link for one in self.overlaps}
        rows = [
            [link_name(link), "yes" if link.accepted else "NO", link.reason]
            for link in self.done.survey.links
            if link not in used
        ]
        title, header = (
            "Pairs that were tried, and are not in the result",
            ["pair", "fits", "reason"],
        )
        return Table(title, [header, *rows], names=3, key="tried", folded=True)
