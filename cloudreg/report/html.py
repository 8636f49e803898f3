"""Pages: one file each, with no script and nothing to fetch. Users' text stays text."""

import base64
from typing import Any

import jinja2

from cloudreg.io.names import printable
from cloudreg.report import colours, wording
from cloudreg.version import __version__


def render(template: str, **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("cloudreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(figure=wording.figure, colour=colours.css, png=_data_address)
    return pages.get_template(template).render(version=__version__, **values)


def _shown(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _data_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
