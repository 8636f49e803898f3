"""Observed poses: of one station in another, from their clouds, or against the plumb line."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from cloudreg.geodesy import differential
from cloudreg.io.scanner import SIZE
from cloudreg_kernels.core.transforms import Similarity

FRAME = -1  # stands for the target, where a pose is observed in the network's own frame
CLOUDS, LEVEL = "cloud links", "level"
RIGID = "rigid"  # no observation, but the condition that two stations move as one


@dataclass(frozen=True, eq=False)
class Links:
    """l observed poses.

    An error is a step of seven parameters, about the source's pivot and along the target's axes.
    """

    source: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    target: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    poses: Similarity = field(default_factory=lambda: Similarity.identity()[None][:0])
    # (l, 7, 7): times the error, each row has a variance of 1, or is 0 for what is not observed.
    roots: np.ndarray = field(default_factory=lambda: np.zeros((0, 7, 7)))
    kinds: np.ndarray = field(default_factory=lambda: np.zeros(0, object))
    # (sources of error, 7 l): S, with S^T S the covariance of all those rows of the cloud links.
    # Links that share points are correlated. The weights leave that out; the covariances do not.
    shared: sparse.csr_array | None = None
    # (l, 7, SIZE): the error of each pose for a unit of each of the scanner's errors.
    by_scanner: np.ndarray = field(default_factory=lambda: np.zeros((0, 7, SIZE)))

    @classmethod
    def plain(cls, kind: str, ends: np.ndarray, poses: Similarity, roots: np.ndarray) -> "Links":
        """Links between these `ends` (l, 2) that share no error, and owe none to the scanner."""
        kinds, by_scanner = np.full(len(ends), kind, object), np.zeros((len(ends), 7, SIZE))
        return cls(ends[:, 0], ends[:, 1], poses, roots, kinds, None, by_scanner)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def observed(self) -> np.ndarray:
        """(l, 7): the rows that are not 0."""
        return np.asarray(self.roots.any(2))

    def plus(self, other: "Links") -> "Links":
        """Both sets. The errors of the `other` are independent."""
        shared = self.shared
        if shared is not None:
            shared = sparse.hstack(
                [shared, sparse.csr_array((shared.shape[0], 7 * len(other)))], "csr"
            )
        return Links(
            np.r_[self.source, other.source],
            np.r_[self.target, other.target],
            differential.concatenated([self.poses, other.poses]),
            np.concatenate([self.roots, other.roots]),
            np.r_[self.kinds, other.kinds],
            shared,
            np.concatenate([self.by_scanner, other.by_scanner]),
        )

    def only(self, kept: np.ndarray) -> "Links":
        shared = None if self.shared is None else self.shared[:, np.flatnonzero(kept.repeat(7))]
        parts = {name: part[kept] for name, part in vars(self).items() if name != "shared"}
        return Links(**parts, shared=shared)

    def weakened(self, factors: np.ndarray) -> "Links":
        """With each link's variance multiplied by its factor (l,)."""
        return replace(self, roots=self.roots / np.sqrt(factors)[:, None, None])

    def equations(self, stations: Similarity) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals (l, 7), and their design (l, 2, 7, 7) by each end's step."""
        stations = differential.concatenated([stations, Similarity.identity()[None]])
        ours, theirs = stations[self.source], stations[self.target]
        residuals = differential.step_between(theirs.inverse() @ ours, self.poses)
        design = self.roots[:, None] @ np.stack(differential.relative(ours, theirs), 1)
        return np.einsum("lij,lj->li", self.roots, residuals), design
