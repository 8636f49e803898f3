"""Options that several commands share."""

from typing import Annotated

from typer import Option

COLUMNS = "What a list's columns are, where it does not say: as id,y,x,z, with - for one to skip."
_CRS = "The coordinate system of what is written: keep, none, or one such as EPSG:25832."
_DEVICE = "cpu, gpu, or one such as gpu:1. [default: a GPU if JAX has one]"

Columns = Annotated[str | None, Option(metavar="NAMES", help=COLUMNS)]
Crs = Annotated[str | None, Option(help=_CRS)]
Device = Annotated[str | None, Option(help=_DEVICE)]
