"""A survey's report: `report.html` and its tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cloudreg.geodesy.network.links import CLOUDS, LEVEL
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network
from cloudreg.io.names import listing
from cloudreg.io.saved.results import StationRecord
from cloudreg.io.text.table import Table
from cloudreg.io.units import figure
from cloudreg.registration.survey.placing import Registration
from cloudreg.registration.tying import Tie
from cloudreg.registration.work import Work
from cloudreg.report import html, quality, wording
from cloudreg.report.delivery import points
from cloudreg.report.delivery.grading import Grading, Step, millimetres
from cloudreg.report.delivery.parts import Delivery, Record
from cloudreg.report.survey import linked, setups, view
from cloudreg.report.survey.overlaps import overlap_of
from cloudreg.report.survey.plans import LeftOut, Plans
from cloudreg.report.survey.scene import Scene

KEYS = (*points.KEYS, *linked.KEYS, setups.KEY, "components")


class Contents(NamedTuple):
    """What is delivered besides the run's own stations. Some of it may be a held survey's."""

    targets: Network
    checks: Mapping[str, np.ndarray]
    held_control: Mapping[str, np.ndarray]  # the residuals of a tie that is not made again
    absent: Sequence[StationRecord]
    setups: Sequence[setups.Setup]  # of the run's own


class SurveyReport(NamedTuple):
    page: str
    tables: dict[str, str]  # the CSV text for each of KEYS, and of the inputs
    grading: Grading


def survey_report(
    tie: Tie, contents: Contents, frame: str, tolerance: float | None, record: Record, work: Work
) -> SurveyReport:
    """Grade the survey and draw it.

    Args:
        frame: Whose frame it stands in.
    """
    done, unit, scene = tie.registration, tie.registration.unit, Scene.of(tie.registration, work)
    every = zip(done.linking.verdicts.items(), done.survey.links)
    used = [(p, link, x) for (p, x), link in every if link.accepted and p[0] in scene.poses]
    overlaps = work.each("measuring the gaps", lambda x: overlap_of(*x, scene, unit), used)
    overlaps.sort(key=lambda one: -np.nan_to_num(one.gap))
    stations, seen = linked.Linked(done, overlaps, contents.absent), done.solution.problem.seen
    kinds = {seen.ids[target]: kind for target, kind in zip(seen.target, seen.kinds)}
    targets = points.Points(
        contents.targets, unit, contents.checks, kinds, True, held_control=contents.held_control
    )
    grading = Grading(stations.graded() + targets.graded(), unit, tolerance)
    plans = Plans(done, scene, stations, targets, grading)
    left_out, unchecked = plans.left_out(), wording.unchecked(done.survey)
    notes = [quality.global_test(tie.fit.overall)] if tie.fit and tie.fit.overall.stated else []
    of_points, of_stations = targets.tables(grading), stations.tables(grading)
    of_stations.insert(1, setups.setups_table(done, contents.setups))
    report = Delivery(
        headline=wording.headline(done.survey),
        frame=frame,
        grading=grading,
        doubts=[*_not_placed(left_out), *tie.doubts],
        notes=[*notes, *tie.notes],
        steps=_steps(tie, left_out, unchecked),
        is_checked=not (unchecked or tie.remarks),
        plans=plans.of_storeys(),
        legend=plans.legend,
        panels=stations.panels(grading, unchecked) + targets.panels(),
        tables=[*of_points[:2], *of_stations, *of_points[2:], _components(done)],
        record=record,
        remarks=tie.remarks,
    )
    data = view.view_data(scene, overlaps, 2 * plans.yardstick, unit)
    scripts = [view.plotly_script(), html.own_script("view.js")] if data else []
    page = report.page("survey.html", scripts, survey=done.survey, left_out=left_out, view=data)
    return SurveyReport(page, report.csv_files(), grading)


def _not_placed(left_out: Sequence[LeftOut]) -> list[str]:
    names = [name for group in left_out for name in group.names]
    return [f"not placed: {listing(names)}"] if names else []


def _steps(tie: Tie, left_out: Sequence[LeftOut], unchecked: list[str]) -> list[Step]:
    has_places = [any(not option.obstacle for option in group.options) for group in left_out]
    steps = []
    if any(has_places):
        steps.append(Step("Choose a place for each station that is left out, from those below."))
    if hopeless := [x for own, group in zip(has_places, left_out) if not own for x in group.names]:
        steps.append(
            Step(f"No place fits {listing(hopeless)}. The reasons are below, with what to scan.")
        )
    if tie.doubts:
        steps.append(Step("Find the cause of each doubt above, and run again."))
    if unchecked:
        steps.append(
            Step(f"No loop checks {listing(unchecked)}: look at those sections with care.")
        )
    if tie.fit and not (tie.fit.checks or tie.doubts):
        steps.append(Step("To test the tie to the control, keep a point out of it with --check."))
    return steps


def _components(done: Registration) -> Table:
    meanings = {
        CLOUDS: "times the standard deviations that the clouds give",
        LEVEL: "degrees, for each tilt of a station",
        CONTROL: "times the stated or assumed standard deviations",
    }
    rows = [
        [kind, meanings[kind], figure(value)]
        if kind in meanings
        else [kind, "mm, beside each sighting's own deviation", *millimetres(done.unit, value)]
        for kind, value in done.network.components.items()
    ]
    header = ["observations", "meaning", "component"]
    note = "Estimated from the residuals, and included in every precision."
    return Table("Variance components", [header, *rows], note, 2, key="components")
