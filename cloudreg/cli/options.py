"""Options that several commands share."""

from typing import Annotated

from typer import Option

COLUMNS = "What a list's columns are, where it does not say: as id,y,x,z, with - for one to skip."
_CRS = "The coordinate system of what is written: keep, none, or one such as EPSG:25832."
_DEVICE = "cpu, gpu, or one such as gpu:1. [default: a GPU if JAX has one]"
_CHECK = "A known point to report but not use. Repeat it, or separate ids by commas."
_CONTROL_COLUMNS = (
    "What the control's columns are, where it does not say: as id,y,x,z or id,lat,lon,z."
)
_CONTROL_CRS = "The control's coordinate system, from which it is projected into that of --crs."
_GRID_SCALE = (
    "The projection's scale, by which the control's plan is divided so that the result keeps its "
    "true size; or auto, to take it from the coordinate system and the height."
)

Columns = Annotated[str | None, Option(metavar="NAMES", help=COLUMNS)]
Crs = Annotated[str | None, Option(help=_CRS)]
Device = Annotated[str | None, Option(help=_DEVICE)]
Check = Annotated[list[str] | None, Option(metavar="ID", help=_CHECK)]
ControlColumns = Annotated[str | None, Option(metavar="NAMES", help=_CONTROL_COLUMNS)]
ControlCrs = Annotated[str | None, Option(metavar="CRS", help=_CONTROL_CRS)]
GridScale = Annotated[str | None, Option(metavar="K", help=_GRID_SCALE)]

_UNIT = "m, mm, ft or usft, for files that state none. [default: metres are assumed]"
_TOLERANCE = "As 3mm, or a number in the survey's unit. Whatever is worse gives exit 3."
_UPSIDE_DOWN = "The result really is turned over, and east and north are not exchanged."
UpsideDown = Annotated[bool, Option("--upside-down", help=_UPSIDE_DOWN)]
Unit = Annotated[str | None, Option(help=_UNIT)]
Tolerance = Annotated[str | None, Option(metavar="LENGTH", help=_TOLERANCE)]
_CALIBRATE = "Estimate the scanner's range offset and axis errors, and take them out."
Calibrate = Annotated[bool, Option("--calibrate", help=_CALIBRATE)]
_OVERWRITE = "Replace files that cloudreg did not write. An input is never replaced."
Overwrite = Annotated[bool, Option("--overwrite", help=_OVERWRITE)]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster to work on.")]
