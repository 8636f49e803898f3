"""What the rounding of a file's coordinates adds to the error of its pose.

All the points of a wall that is square to an axis are rounded the same way, so the error does not
average out: it is as if the station were shifted. Noise of half a step or more spreads them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.transforms import Similarity


@dataclass(frozen=True, eq=False)
class Rounding:
    sigmas: np.ndarray  # (stations, 3), of that shift, along each file's axes and in its unit

    @classmethod
    def among(cls, stations: Sequence[Station], noise: np.ndarray) -> "Rounding":
        """`noise` is each station's, in voxels, with that of the rounding in it."""
        steps = np.array([own.scan.steps for own in stations])
        noise = noise / [own.from_file.scale for own in stations]
        variances = np.maximum(noise[:, None] ** 2 - steps**2 / 12, 0)
        # The first Fourier term of the rounding's saw-tooth, under Gaussian noise.
        left = np.exp(-2 * np.pi**2 * variances / np.maximum(steps**2, 1e-300))
        return cls(steps / np.sqrt(12) * left)

    def of(self, node: int, pose: Similarity) -> np.ndarray:
        """The covariance (7, 7) that it adds to a station with that pose."""
        shifts = np.eye(7, 3) @ (pose.scale * pose.rotation * self.sigmas[node])
        return np.asarray(shifts @ shifts.T)

    def between(self, source: int, target: int, pose: Similarity) -> np.ndarray:
        """The same for the pose of one station in the frame of another."""
        return (self.of(source, pose) + self.of(target, Similarity.identity())) * (source != target)
