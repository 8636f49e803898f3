"""Pages: one file each, with nothing to fetch. Users' text stays text.

A page's policy names its scripts by their hashes, so no other script can run in it.
"""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from cloudreg.io.names import printable
from cloudreg.io.units import figure
from cloudreg.report import colours
from cloudreg.version import __version__


def render(template: str, scripts: Sequence[str] = (), **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("cloudreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(figure=figure, colour=colours.css, png=_data_address, path=_path)
    # An HTML parser would end a script at these, wherever they stand in it.
    scripts = [x.replace("</script", "<\\/script").replace("<!--", "\\x3c!--") for x in scripts]
    hashes = (base64.b64encode(hashlib.sha256(x.encode()).digest()).decode() for x in scripts)
    allowed = " ".join(f"'sha256-{own}'" for own in hashes) or "'none'"
    return pages.get_template(template).render(
        version=__version__, scripts=scripts, allowed_scripts=allowed, **values
    )


def own_script(name: str) -> str:
    return files("cloudreg.report").joinpath("templates", name).read_text(encoding="utf-8")


def _shown(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _data_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _path(points: np.ndarray, as_dots: bool = False) -> str:
    """SVG's description of a line through the points (n, 2), or of a dot at each."""
    if as_dots:
        return "".join(f"M{x:.0f} {y:.1f}h0" for x, y in points.tolist())
    return "M" + "L".join(f"{x:.2f} {y:.2f}" for x, y in points.tolist())
