"""`poses.json` and `transform.json`. Each carries its format and version."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

POSES = {"format": "cloudreg-poses", "version": 1}
TRANSFORM = {"format": "cloudreg-transform", "version": 1}


@dataclass(frozen=True)
class StationRecord:
    name: str
    file: str
    scan: int
    placed: bool
    matrix: np.ndarray | None  # the station's coordinates into the survey's frame


@dataclass(frozen=True)
class LinkRecord:
    source: str
    target: str
    matrix: np.ndarray | None  # the best pose found, even where it was not accepted
    accepted: bool
    reason: str
    overlap: float
    rmse: float
    checked_by_loop: bool


def poses_text(
    reference: str, stations: Sequence[StationRecord], links: Sequence[LinkRecord]
) -> str:
    listed = {"stations": [*map(asdict, stations)], "links": [*map(asdict, links)]}
    return _text(POSES | {"reference": reference} | listed) + "\n"


def transform_text(fields: dict[str, Any]) -> str:
    return _text(TRANSFORM | fields) + "\n"


def _text(value: Any, indent: str = "") -> str:
    """Strict JSON with a row of numbers to a line. Floats keep every digit; NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + _text(item, inner) for item in value) + f"\n{indent}]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    return "null" if isinstance(value, float) and not math.isfinite(value) else json.dumps(value)
