"""A levelled station as a floor plan, with the directions of its walls and its storeys' heights."""

from dataclasses import dataclass

import numpy as np

from cloudreg.batch.padding import pad_rows
from cloudreg.registration.station.structure.level import upright
from cloudreg_kernels.scans.panorama import cell_of
from cloudreg_kernels.scans.plans import BEARINGS, Plan

_WALL_POINTS = 4096
_UPRIGHT, _FLAT = 0.3, 0.95  # the most and the least that the normals of walls and floors rise
_ELEVATIONS = np.radians([1.0, 2.5])  # of the beams that count as level


@dataclass(frozen=True, eq=False)
class FloorPlan:
    levelling: np.ndarray  # (3, 3), from the station's axes to the plan's
    plan: Plan
    extent: float  # the distance from the centre within which most walls stand
    facing: np.ndarray  # (BEARINGS,) the area of wall that faces each way
    heights: np.ndarray  # (n,) of points on floors and ceilings
    flat_areas: np.ndarray  # (n,) that each stands for: positive for floors, negative for ceilings

    @classmethod
    def of(
        cls,
        up: np.ndarray,
        points: np.ndarray,
        normals: np.ndarray,
        areas: np.ndarray,
        clear: np.ndarray | None,
    ) -> "FloorPlan":
        """The plan of samples in random order.

        `clear` holds the panorama's ranges, if there is one.
        """
        levelling = upright(up)
        points, normals = points @ levelling.T, normals @ levelling.T
        walls = np.flatnonzero(np.abs(normals[:, 2]) < _UPRIGHT)[:_WALL_POINTS]
        places, faces = (x[walls, 0] + 1j * x[walls, 1] for x in (points, normals))
        if clear is None:  # a normal has no sign, and two that are opposite must not cancel
            faces *= np.where(
                (faces * np.conj(np.sqrt(np.sum(faces**2)) * 1j**0.5)).real < 0, -1, 1
            )
        bins = (np.angle(faces) / (2 * np.pi) % 1 * BEARINGS).astype(int) % BEARINGS
        facing = np.bincount(bins, areas[walls], BEARINGS)
        padded_places, padded_faces = (
            pad_rows(x.astype(np.complex64), _WALL_POINTS) for x in (places, faces * areas[walls])
        )
        horizon = np.zeros(BEARINGS) if clear is None else _horizon(levelling, clear)
        flat = np.abs(normals[:, 2]) > _FLAT
        return cls(
            levelling,
            Plan(padded_places, padded_faces, np.float32(horizon), np.bool_(clear is not None)),
            float(np.quantile(np.abs(places), 0.9)) if len(walls) else 0.0,
            facing,
            points[flat, 2],
            areas[flat] * np.sign(normals[flat, 2]),
        )

    @property
    def scanner_height(self) -> float:
        """The scanner's height over the floor that it stood on, or 0 if none is seen."""
        below = (self.flat_areas > 0) & (self.heights < 0)
        return -float(np.median(self.heights[below])) if below.any() else 0.0


def _horizon(levelling: np.ndarray, clear: np.ndarray) -> np.ndarray:
    bearings = np.pi * ((2 * np.arange(BEARINGS) + 1) / BEARINGS - 1)
    level = np.array([np.cos(bearings), np.sin(bearings), np.zeros(BEARINGS)])
    beams = (levelling.T @ (level + np.tan(angle) * np.eye(3)[:, 2:]) for angle in _ELEVATIONS)
    return np.max([clear[cell_of(beam)] for beam in beams], axis=0)
