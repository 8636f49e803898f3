"""Where each scanner stood, and how it leant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudreg.io.text.table import Table
from cloudreg.registration.survey.placing import Registration

KEY = "setups"


class Setup(NamedTuple):
    """What a station's file says of it."""

    name: str  # the instrument's own, or nothing
    up: np.ndarray  # (3,) the scanner's axis, in the station's coordinates


def setups_table(done: Registration, setups: Sequence[Setup]) -> Table:
    unit, is_named = done.unit, any(own.name for own in setups)
    digits = max(int(np.ceil(4 + np.log10(unit.metres))), 0)  # to a tenth of a millimetre
    rows = [["station", *["set-up"] * is_named, *(f"{x} [{unit.name}]" for x in "xyz"), "tilt [°]"]]
    for own, station, setup in zip(done.survey.stations, done.stations, setups):
        if not own.placed:
            continue
        place, (x, y, z) = (
            own.transform.apply(station.scan.centre),
            own.transform.rotation @ setup.up,
        )
        cells = [f"{along:z.{digits}f}" if station.has_viewpoint else "-" for along in place]
        tilt = np.degrees(np.arctan2(np.hypot(x, y), z))
        rows.append([own.name, *[setup.name] * is_named, *cells, f"{tilt:.4f}"])
    note = (
        "The scanner's centre in the survey's frame, or a dash where its scan does not show it. "
        "The tilt is between the scan's z axis and that frame's."
    )
    return Table("Set-ups", rows, note, 1 + is_named, key=KEY)
