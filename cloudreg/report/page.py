"""`report.html`: one file, with no script and nothing to fetch."""

import base64
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from cloudreg.io.text import printable
from cloudreg.report import colours, wording
from cloudreg.report.plan import plan
from cloudreg.report.scene import Scene
from cloudreg.report.slices import slices
from cloudreg.scans.outcome import Survey
from cloudreg.scans.station import Station


def survey_page(survey: Survey, stations: Sequence[Station], paths: Sequence[Path]) -> str:
    scene = Scene.of(survey, stations)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("cloudreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(figure=wording.figure, colour=colours.css, png=_data_address)
    return pages.get_template("survey.html").render(
        survey=survey,
        headline=wording.headline(survey),
        unchecked=wording.unchecked(survey),
        groups=wording.separate_groups(survey),
        numbers={station.name: index for index, station in enumerate(survey.stations)},
        stations=stations,
        paths=[str(path) for path in paths],
        plan=plan(scene),
        pictures=slices(scene),
        version=version("cloudreg-jax"),
    )


def _shown(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _data_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
