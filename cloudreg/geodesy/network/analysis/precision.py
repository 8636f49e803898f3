"""The covariances of an adjusted network, in the datum that its result is given in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from cloudreg.geodesy import differential
from cloudreg.geodesy.network.analysis.added import Added
from cloudreg.geodesy.network.analysis.statistics import Statistics
from cloudreg.geodesy.network.links import CLOUDS


@dataclass(frozen=True, eq=False)
class Precision:
    """Cofactors of the stations and targets.

    Where level is observed, a free network's reference may tilt. An S-transformation (Molenaar
    1980) then takes every cofactor to the base in which that station is errorless.
    """

    found: Statistics
    base: int | None  # a station that was not held in all its parameters

    def stations(self) -> np.ndarray:
        """Shape (stations, parameters, parameters)."""
        blocks, (count, size) = self.found.stations, self.found.system.unknown.shape
        if self._correlation is not None:
            blocks = blocks + np.einsum(
                "ipiq->ipq", self._correlation.reshape(count, size, count, size)
            )
        if self.base is None:
            return blocks
        return self._rebased(blocks, self._with_base.reshape(count, size, size), self._carried)

    def biases(self, added: Added) -> tuple[np.ndarray, np.ndarray]:
        """What those parameters do to the stations and to the targets, in this datum."""
        if self.base is None:
            return added.stations, added.targets
        own, carried = added.stations[self.base], self._of_targets(np.arange(len(added.targets)))[1]
        return added.stations - self._carried @ own, added.targets - carried @ own

    def targets(self) -> np.ndarray:
        """Shape (targets, 3, 3)."""
        blocks, gains = self.found.targets, self.found.system.gains
        if self._correlation is not None and len(blocks):
            spread = gains.T @ self._correlation
            rows = np.arange(gains.shape[1]).reshape(-1, 3)
            columns = sparse.csr_array(gains.T)
            more = [[columns[a].multiply(spread[b]).sum(1) for b in rows.T] for a in rows.T]
            blocks = blocks + np.transpose(more, (2, 0, 1))
        if self.base is None:
            return blocks
        return self._rebased(blocks, *self._of_targets(np.arange(len(blocks))))

    def of_targets(self, targets: np.ndarray) -> np.ndarray:
        """The full matrix of these targets."""
        system = self.found.system
        gains = system.gains.tocsc()[:, (3 * targets[:, None] + np.arange(3)).ravel()].toarray()
        full = block_diag(*system.target_inverses[targets]) + gains.T @ self._times(gains)
        if self.base is None:
            return full
        return self._rebased(full, *(np.concatenate(part) for part in self._of_targets(targets)))

    @cached_property
    def _correlation(self) -> np.ndarray | None:
        """What the links' shared errors add to the stations' cofactors Q: Q A^T (S^T S - I) A Q."""
        system = self.found.system
        if system.links.shared is None:
            return None
        own = system.link_design[np.flatnonzero(np.repeat(system.links.kinds == CLOUDS, 7))]
        pulls = system.links.shared @ system.link_design
        inverse = self.found.inverse.solve(np.eye(pulls.shape[1]))
        return inverse @ ((pulls.T @ pulls - own.T @ own) @ inverse)

    @cached_property
    def _carried(self) -> np.ndarray:
        """How a step of the base would carry each station along."""
        system, free = self.found.system, list(self.found.system.model.free)
        arms = system.poses.translation - system.poses.translation[self.base]
        return differential.about(arms)[:, free][:, :, free]

    def _times(self, values: np.ndarray) -> np.ndarray:
        more = 0 if self._correlation is None else self._correlation @ values
        return self.found.inverse.solve(values) + more

    @cached_property
    def _with_base(self) -> np.ndarray:
        """The cofactors of all stations' parameters with those of the base."""
        unknown = self.found.system.unknown
        columns = np.zeros((*unknown.shape, unknown.shape[1]))
        columns[self.base] = np.diag(unknown[self.base])
        return self._times(columns.reshape(unknown.size, -1))

    def _of_targets(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their cofactors with the base, and how a step of the base would carry them along."""
        system = self.found.system
        with_base = -(system.gains.T @ self._with_base).reshape(-1, 3, system.unknown.shape[1])
        arms = system.points[targets] - system.poses.translation[self.base]
        return with_base[targets], differential.design(arms, system.model)

    def _rebased(
        self, cofactors: np.ndarray, with_base: np.ndarray, carried: np.ndarray
    ) -> np.ndarray:
        size = carried.shape[-1]
        own, mixed = self._with_base.reshape(-1, size, size)[self.base], with_base @ carried.mT
        return cofactors - mixed - mixed.mT + carried @ own @ carried.mT
