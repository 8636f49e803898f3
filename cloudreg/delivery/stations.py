"""The stations of a delivery: their scans, and where those go."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cloudreg.io import formats
from cloudreg.io.cloud import Detail, valid
from cloudreg.io.converting import Part


@dataclass(frozen=True, eq=False)
class Placed:
    part: Part
    scanner: np.ndarray | None  # where it stood in the survey, if that is known

    def points(self) -> Iterator[np.ndarray]:
        """The valid ones in the survey's frame, in pieces."""
        source = replace(self.part.source, in_one_unit=self.part.motion.in_one_unit)
        for chunk in formats.chunks(source, Detail.POINTS):
            yield self.part.motion.points(valid(chunk.points))

    def rays(self, points: np.ndarray) -> np.ndarray:
        """From the scanner to points of the survey, as float32 rows (3, n)."""
        assert self.scanner is not None
        rays = np.empty((3, len(points)), np.float32)
        for row, along, origin in zip(rays, points.T, self.scanner):
            np.subtract(along, origin, out=row, casting="same_kind")
        return rays
