"""Stations and links, as the entries of `poses.json`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cloudreg.io.names import unrooted
from cloudreg.io.saved.results import LinkRecord, StationRecord
from cloudreg.io.units import Unit
from cloudreg.outcomes import Alternative, Link, Placement


def station(placement: Placement, file: str, sha256: str | None, scan: int = 0) -> StationRecord:
    return StationRecord(
        name=placement.name,
        file=unrooted(file),
        scan=scan,
        placed=placement.placed,
        matrix=_if_known(placement.transform.matrix),
        covariance=_if_known(placement.covariance),
        group=placement.group,
        checked_by_loop=placement.checked_by_loop,
        reason=placement.reason,
        sha256=sha256,
        probability=placement.probability,
        alternatives=_places(placement.alternatives),
        group_matrix=None if placement.placed else _if_known(placement.in_group.matrix),
    )


def link(measured: Link) -> dict[str, Any]:
    record = LinkRecord(
        source=measured.source,
        target=measured.target,
        matrix=_if_known(measured.transform.matrix),
        accepted=measured.accepted,
        reason=measured.reason,
        overlap=measured.overlap,
        rmse=measured.rmse,
        checked_by_loop=measured.checked_by_loop,
        misclosure=measured.misclosure,
        covariance=_if_known(measured.covariance),
        probability=measured.probability,
        alternatives=_places(measured.alternatives),
    )
    return asdict(record)


def targets(ids: Sequence[str], points: np.ndarray, sigmas: np.ndarray) -> list[dict[str, Any]]:
    return [dict(zip(("id", "point", "sigmas"), own)) for own in zip(ids, points, sigmas)]


def lengths(unit: Unit, tolerance: float | None) -> dict[str, Any]:
    """The keys that say what the lengths are in, and what they were held against."""
    return {"unit": unit.name if unit.is_stated else None, "tolerance": tolerance}


def _places(alternatives: Sequence[Alternative]) -> list[dict[str, Any]]:
    return [{"matrix": x.transform.matrix, "probability": x.probability} for x in alternatives]


def _if_known(matrix: np.ndarray) -> np.ndarray | None:
    return matrix if np.isfinite(matrix).all() else None
