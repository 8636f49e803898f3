"""A survey's `report.html`."""

from collections.abc import Sequence
from pathlib import Path

from cloudreg.registration.tying import Tie
from cloudreg.report import quality, wording
from cloudreg.report.control import tables
from cloudreg.report.html import render
from cloudreg.report.survey.plan import plan
from cloudreg.report.survey.scene import Scene
from cloudreg.report.survey.slices import slices
from cloudreg.report.survey.targets import target_tables


def survey_page(tie: Tie, paths: Sequence[Path]) -> str:
    survey, stations = tie.registration.survey, tie.registration.stations
    scene = Scene.of(survey, stations)
    return render(
        "survey.html",
        survey=survey,
        doubts=tie.doubts,
        notes=tie.notes,
        control=tables.point_tables(tie.fit) if tie.fit else [],
        control_test=quality.global_test(tie.fit.overall)
        if tie.fit and tie.fit.overall.stated
        else "",
        targets=target_tables(tie.registration),
        headline=wording.headline(survey),
        unchecked=wording.unchecked(survey),
        groups=wording.separate_groups(survey),
        numbers={station.name: index for index, station in enumerate(survey.stations)},
        stations=stations,
        paths=[str(path) for path in paths],
        plan=plan(scene),
        pictures=slices(scene),
    )
