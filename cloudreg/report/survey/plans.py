"""A plan of each storey, and of each place where a station that is left out might stand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cloudreg.io.saved.edits import join_lines
from cloudreg.registration.station.reading.thinning import subsample
from cloudreg.registration.survey.linking import Place
from cloudreg.registration.survey.placing import Registration
from cloudreg.report import colours
from cloudreg.report.delivery.grading import Grading
from cloudreg.report.delivery.plan import Line, Mark, Plan, Sheet
from cloudreg.report.delivery.points import Points
from cloudreg.report.survey.linked import Linked, link_id, link_name
from cloudreg.report.survey.scene import Scene
from cloudreg.report.wording import chance
from cloudreg_kernels.core.transforms import Similarity

_WALLS, _LEFT_OUT = "#6b747e", "#d55e00"
_MOST_DRAWN = 120  # places, in the whole page
_MOST_OF_A_GROUP = 12  # stations that are drawn at each of its places


class Option(NamedTuple):
    plan: Plan
    obstacle: str | None
    lines: str


class LeftOut(NamedTuple):
    names: list[str]  # of a group's stations
    reason: str
    options: list[Option]
    plan: Plan | None  # of a group of several, in its own frame


@dataclass(frozen=True, eq=False)
class Plans:
    done: Registration
    scene: Scene
    linked: Linked
    points: Points
    grading: Grading

    @cached_property
    def yardstick(self) -> float:
        """What the links are coloured against: the tolerance, or else twice their usual noise."""
        noises = [one.link.rmse for one in self.linked.overlaps if np.isfinite(one.link.rmse)]
        return self.grading.tolerance or 2 * float(np.median(noises or self.scene.voxel))

    @property
    def legend(self) -> str:
        half, whole = (self.done.unit.text(self.yardstick / part) for part in (2, 1))
        return (
            f"From above. A link is blue where its gap is under {half}, orange up to {whole}, red "
            "beyond, and grey if it rests on targets alone. It is dashed if no loop checks it. A "
            "dot is a scanner, or else the middle of its points; a hollow one is on a lower "
            "storey. Diamonds are targets, and triangles control and check points."
        )

    def of_storeys(self) -> list[Plan]:
        return [self._storey(number) for number in range(len(self.scene.storeys))]

    def left_out(self) -> list[LeftOut]:
        stations, found = self.done.survey.stations, dict[int, LeftOut]()
        for number in sorted({own.group for own in stations} - {0}):
            nodes = [node for node, own in enumerate(stations) if own.group == number]
            places = (x for x in self.done.linking.places[:_MOST_DRAWN] if x.station in nodes)
            found[number] = LeftOut(
                [stations[node].name for node in nodes],
                stations[nodes[0]].reason,
                [self._option(place, nodes) for place in places if stations[place.beside].placed],
                self._group(number, nodes) if len(nodes) > 1 else None,
            )
        return list(found.values())

    @cached_property
    def _walls(self) -> list[np.ndarray]:
        return [*map(self.scene.all_walls, self.scene.storeys)]

    def _sheet(self, nodes: Sequence[int], walls: np.ndarray) -> Sheet:
        """Close enough to tell the stations apart, and wide enough to show their rooms."""
        places = np.array([self.scene.poses[node].translation for node in nodes])
        box = np.quantile(
            subsample(walls, 20_000) if len(walls) else places, [0.003, 0.997], axis=0
        )
        return Sheet.round(
            np.vstack([places, box.clip(*self.scene.surroundings(nodes, is_close=True))])[:, :2]
        )

    def _storey(self, number: int) -> Plan:
        scene, nodes, walls = self.scene, self.scene.storeys[number], self._walls[number]
        # A link between storeys is drawn on the upper one.
        higher = {node for storey in scene.storeys[number + 1 :] for node in storey}
        links = [x for x in self.linked.overlaps if {*x.pair} & {*nodes} and not {*x.pair} & higher]
        elsewhere = sorted({node for one in links for node in one.pair} - set(nodes))
        sheet = self._sheet(nodes, walls)
        marks = [self._mark(sheet, node, "station") for node in nodes]
        marks += [self._mark(sheet, node, "elsewhere") for node in elsewhere]
        names = {self.done.survey.stations[node].name for node in nodes}
        targets = self.points.marks(lambda x: sheet.on_page(scene.turn.apply(x)), self.grading)
        seen = (mark for mark in targets if names & self.points.residuals[mark.name].keys())
        marks += sorted(seen, key=lambda mark: mark.shape != "control")
        lines = []
        for one in links[::-1]:
            share = one.gap / self.yardstick
            grade = "poor" if share > 1 else "fair" if share > 0.5 else "good" if share >= 0 else ""
            ends = sheet.on_page(np.array([scene.poses[node].translation for node in one.pair]))
            style = f"link {grade} {'' if one.link.checked_by_loop else 'single'}"
            title = f"{link_name(one.link)}: {self.done.unit.text(one.gap)}"
            lines.append(Line(ends, style, link_id(one), title))
        count = len(scene.storeys)
        title = f"Storey {number + 1} of {count}, from the lowest" if count > 1 else ""
        picture = sheet.picture(walls, _WALLS, sharpness=4, dot=3)
        return Plan(title, sheet, self.done.unit, marks, lines, [picture], self._axes)

    @property
    def _axes(self) -> np.ndarray:
        return self.scene.turn.rotation.T[:2, :2]

    def _mark(self, sheet: Sheet, node: int, shape: str) -> Mark:
        return Mark(
            sheet.on_page(self.scene.poses[node].translation),
            self.done.survey.stations[node].name,
            shape,
            colours.css(node),
            f"station-{node}",
            self.grading.fails(self.linked.size_of(node)),
        )

    def _together(self, nodes: Sequence[int], node: int, pose: Similarity) -> dict[int, Similarity]:
        """The poses of a group's stations in the scene, given that of one, from the nearest."""
        stations = self.done.survey.stations
        own = {k: stations[k].in_group @ self.scene.stations[k].from_file.inverse() for k in nodes}
        own = {k: own[node].inverse() @ own[k] for k in nodes}
        return {
            k: pose @ own[k] for k in sorted(own, key=lambda k: np.linalg.norm(own[k].translation))
        }

    def _walls_of(self, poses: dict[int, Similarity]) -> np.ndarray:
        return subsample(np.vstack([self.scene.walls(*item) for item in poses.items()]), 100_000)

    def _left_out_marks(self, sheet: Sheet, poses: dict[int, Similarity]) -> list[Mark]:
        stations = self.done.survey.stations
        return [
            Mark(sheet.on_page(x.translation), stations[k].name, "station", _LEFT_OUT)
            for k, x in poses.items()
        ]

    def _group(self, number: int, nodes: Sequence[int]) -> Plan:
        first, name = self.scene.stations[nodes[0]], self.done.survey.stations[nodes[0]].name
        turn = np.eye(3) if first.levelling is None else first.levelling
        poses = self._together(
            nodes, nodes[0], Similarity(np.float64(self.scene.voxel), turn, np.zeros(3))
        )
        walls, places = self._walls_of(poses), np.array([x.translation for x in poses.values()])
        box = np.quantile(np.vstack([walls, places]), [0.01, 0.99], axis=0)
        sheet = Sheet.round(np.vstack([places, box])[:, :2])
        title = f"Group {number} by itself, in the frame of {name}"
        picture = sheet.picture(walls, _LEFT_OUT, sharpness=1, dot=2)
        return Plan(
            title,
            sheet,
            self.done.unit,
            self._left_out_marks(sheet, poses),
            (),
            [picture],
            turn.T[:2, :2],
        )

    def _option(self, place: Place, nodes: Sequence[int]) -> Option:
        scene, stations = self.scene, self.done.survey.stations
        storey = next(k for k, nodes in enumerate(scene.storeys) if place.beside in nodes)
        pose = scene.poses[place.beside] @ place.pose
        poses = dict([*self._together(nodes, place.station, pose).items()][:_MOST_OF_A_GROUP])
        walls, own = self._walls[storey], self._walls_of(poses)
        whole = self._sheet(scene.storeys[storey], walls)
        near = np.quantile(own[:, :2], [0.02, 0.98], axis=0) if len(own) else whole.low
        corners = whole.low + whole.size * [[0.1], [0.9]]
        sheet = Sheet.round(
            np.vstack([corners, near, *(x.translation[:2] for x in poses.values())])
        )
        names = [stations[node].name for node in (place.station, place.beside)]
        marks = [
            *self._left_out_marks(sheet, poses),
            Mark(sheet.on_page(scene.poses[place.beside].translation), names[1], "station"),
        ]
        pictures = [
            sheet.picture(subsample(walls, 100_000), _WALLS, sharpness=1, dot=2),
            sheet.picture(own, _LEFT_OUT, sharpness=1, dot=2),
        ]
        title = f"Beside {names[1]}" + f", on storey {storey + 1}" * (len(scene.storeys) > 1)
        title += f": probability {chance(place.probability)}"
        plan = Plan(title, sheet, self.done.unit, marks, (), pictures, self._axes)

        # Three spots round the scanner, each in both files' coordinates.
        ours, theirs = scene.stations[place.station], scene.stations[place.beside]
        spots = np.vstack([np.zeros(3), np.eye(3)[:2]]) * ours.radius / 2
        both = (
            ours.from_file.inverse().apply(spots),
            (theirs.from_file.inverse() @ place.pose).apply(spots),
        )
        finest = max(ours.from_file.scale, theirs.from_file.scale)
        digits = max(0, 1 + int(np.ceil(np.log10(finest))))
        return Option(plan, place.obstacle, join_lines(names, np.array(both), digits))
