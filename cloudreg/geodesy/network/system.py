"""The network's normal equations, with the targets eliminated, and their iteration."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cloudreg.batch.device import each_in_float64
from cloudreg.batch.padding import pad_rows
from cloudreg.geodesy import differential
from cloudreg.geodesy.network.observations import Observations
from cloudreg.geodesy.quality import diagonal, inverse_where
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares import targets

_TILE = 1024
_MOST_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class System:
    """The network, linearised at one estimate.

    All points are relative to their frame's centroid.
    """

    seen: Observations  # of the placed stations
    model: Model
    moving: np.ndarray  # by station: False for one that is unplaced, or holds the datum
    poses: Similarity  # by station
    points: np.ndarray  # by target

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and their design blocks for the station and for the target."""
        seen = self.seen
        inputs = jax.tree.map(lambda leaf: leaf[seen.station], self.poses), self.points[seen.target]

        def tile(first: int) -> tuple[np.ndarray, ...]:
            part = jax.tree.map(
                lambda leaf: pad_rows(leaf[first : first + _TILE], _TILE, 1), inputs
            )
            return targets.equations(*part, self.model)

        tiles = each_in_float64(tile, range(0, len(seen.station), _TILE))
        places, by_pose, by_target = (
            np.concatenate(parts)[: len(seen.station)] for parts in zip(*tiles)
        )
        return seen.points - places, by_pose * self.moving[seen.station, None, None], by_target

    @cached_property
    def weights(self) -> np.ndarray:
        return self.seen.sigmas**-2.0

    @cached_property
    def free(self) -> np.ndarray:
        """(targets, 3): the coordinates that are unknowns."""
        fixed = np.isfinite(self.seen.control) & (self.seen.control_sigmas == 0)
        return self.observed[:, None] & ~fixed

    @cached_property
    def observed(self) -> np.ndarray:
        return np.bincount(self.seen.target, minlength=len(self.points)) > 0

    @cached_property
    def control_weights(self) -> np.ndarray:
        weighted = np.isfinite(self.seen.control) & self.free
        return np.where(weighted, self.seen.control_sigmas, np.inf) ** -2.0

    @cached_property
    def squares(self) -> float:
        off = np.nan_to_num(self.seen.control - self.points)
        return float(
            np.sum(self.weights * self.equations[0] ** 2) + np.sum(self.control_weights * off**2)
        )

    @cached_property
    def target_normals(self) -> np.ndarray:
        """(targets, 3, 3), from the stations' observations alone."""
        b = self.equations[2]
        return self.by_target(b.mT @ (self.weights[..., None] * b))

    @cached_property
    def target_pulls(self) -> np.ndarray:
        r, _, b = self.equations
        return self.by_target(np.einsum("mij,mi->mj", b, self.weights * r))

    @cached_property
    def target_inverses(self) -> np.ndarray:
        return inverse_where(self.target_normals + diagonal(self.control_weights), self.free)

    @cached_property
    def couplings(self) -> np.ndarray:
        """(m, parameters, 3): the normal matrix between each observation's station and target."""
        _, a, b = self.equations
        return a.mT @ (self.weights[..., None] * b)

    @cached_property
    def gains(self) -> sparse.csr_array:
        """For each observation, its block of N_st N_tt^-1, where s are stations and t targets."""
        return self._spread(self.couplings @ self.target_inverses[self.seen.target])

    @cached_property
    def reduced(self) -> sparse.csr_array:
        """The stations' normal matrix, N_ss - N_st N_tt^-1 N_ts.

        A fixed station has the identity.
        """
        a, count = self.equations[1], len(self.moving)
        own = _sums(a.mT @ (self.weights[..., None] * a), self.seen.station, count)
        own[~self.moving] = np.eye(a.shape[-1])
        stations = sparse.bsr_array((own, np.arange(count), np.arange(count + 1))).tocsr()
        return stations - self.gains @ self._spread(self.couplings).T

    def by_target(self, values: np.ndarray) -> np.ndarray:
        return _sums(values, self.seen.target, len(self.points))

    def step(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The Gauss-Newton step of the stations and the targets, and the expected fall in the
        squares.
        """
        r, a, _ = self.equations
        on_stations = _sums(
            np.einsum("mip,mi->mp", a, self.weights * r), self.seen.station, len(self.moving)
        )
        on_targets = self.target_pulls + self.control_weights * np.nan_to_num(
            self.seen.control - self.points
        )
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        stations = splu(self.reduced.tocsc(), **options).solve(
            on_stations.ravel() - self.gains @ on_targets.ravel()
        )
        points = np.einsum("tij,tj->ti", self.target_inverses, on_targets) - (
            self.gains.T @ stations
        ).reshape(-1, 3)
        promise = float(stations @ on_stations.ravel() + np.sum(points * on_targets))
        return stations.reshape(len(self.moving), -1), points, promise

    def _spread(self, blocks: np.ndarray) -> sparse.csr_array:
        size = blocks.shape[1]
        rows = self.seen.station[:, None, None] * size + np.arange(size)[:, None]
        rows, columns = np.broadcast_arrays(
            rows, self.seen.target[:, None, None] * 3 + np.arange(3)
        )
        shape = len(self.moving) * size, self.points.size
        return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)


def solved(system: System) -> tuple[System, bool]:
    """The system at its minimum, and whether that was reached.

    A step that does not help is halved.
    """
    rounding = np.sum(system.weights) * (1e-15 * np.abs(system.seen.points).max()) ** 2
    for _ in range(_MOST_ITERATIONS):
        stations, points, promise = system.step()
        close = promise <= 1e-9 * system.squares + 1e4 * rounding
        for share in 0.5 ** np.arange(20):
            poses = differential.stepped(system.poses, share * stations, system.model)
            trial = replace(system, poses=poses, points=system.points + share * points)
            if close or trial.squares < system.squares:
                break
        system = trial
        if promise <= 1e-14 * system.squares + 1e4 * rounding:
            return system, True
    return system, close


def _sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    adding = sparse.csr_array(
        (np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups))
    )
    return (adding @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])
