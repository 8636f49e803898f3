"""The network's normal equations, with the targets eliminated, and their iteration."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cloudreg.batch.device import each_in_float64
from cloudreg.batch.padding import pad_rows
from cloudreg.geodesy import differential
from cloudreg.geodesy.network.links import FRAME, Links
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
    links: Links
    model: Model
    # (stations, the model's parameters). False for a station that is unplaced, or holds the datum.
    unknown: np.ndarray
    poses: Similarity  # by station
    points: np.ndarray  # by target
    axes: np.ndarray | None = None  # (m, 3, 3): rows along which the sightings' deviations hold

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and their design blocks for the station and for the target."""
        seen = self.seen
        if not len(seen.station):
            return seen.points, np.empty((0, 3, len(self.model.free))), np.empty((0, 3, 3))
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
        residuals = self.along_axes((seen.points - places)[..., None])[..., 0]
        by_pose = by_pose * self.unknown[seen.station, None]
        return residuals, self.along_axes(by_pose), self.along_axes(by_target)

    def along_axes(self, columns: np.ndarray) -> np.ndarray:
        """Columns (m, 3, k) of the sightings, from their stations' axes to the equations'."""
        return columns if self.axes is None else self.axes @ columns

    @cached_property
    def link_equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted residuals (l, 7), the two stations (l, 2), and their design blocks."""
        links = self.links
        residuals, design = links.equations(self.poses)
        is_station = np.c_[links.source, links.target] != FRAME
        ends = np.where(is_station, np.c_[links.source, links.target], links.source[:, None])
        unknown = self.unknown[ends] & is_station[..., None]
        return residuals, ends, design[..., list(self.model.free)] * unknown[:, :, None]

    @cached_property
    def link_design(self) -> sparse.csr_array:
        """Those blocks as one matrix, with seven rows for each link."""
        _, ends, blocks = self.link_equations
        links = np.arange(len(ends)).repeat(2)
        shape = 7 * len(ends), self.unknown.size
        return _of_blocks(blocks.reshape(-1, *blocks.shape[2:]), links, ends.ravel(), shape)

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
    def control_squares(self) -> np.ndarray:
        """By target."""
        return np.sum(self.control_weights * np.nan_to_num(self.seen.control - self.points) ** 2, 1)

    @cached_property
    def squares(self) -> float:
        of_sightings = np.sum(self.weights * self.equations[0] ** 2)
        return float(
            of_sightings + self.control_squares.sum() + np.sum(self.link_equations[0] ** 2)
        )

    def rounding(self, share: float) -> float:
        """The squares that errors of this share of the coordinates' size would leave."""
        size = np.abs(self.seen.points).max(initial=0)
        reach = np.repeat(
            [np.abs(self.poses.translation[self.links.source]).max(initial=0), 1], [3, 4]
        )
        return float(
            share**2 * (self.weights.sum() * size**2 + np.sum((self.links.roots * reach) ** 2))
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

        A parameter that is held has a row of the identity.
        """
        a, count = self.equations[1], len(self.unknown)
        own = self.by_station(a.mT @ (self.weights[..., None] * a))
        own += diagonal(~self.unknown * 1.0)
        stations = sparse.bsr_array((own, np.arange(count), np.arange(count + 1))).tocsr()
        stations = stations + self.link_design.T @ self.link_design
        return stations - self.gains @ self._spread(self.couplings).T

    def by_station(self, values: np.ndarray) -> np.ndarray:
        return _sums(values, self.seen.station, len(self.unknown))

    def by_target(self, values: np.ndarray) -> np.ndarray:
        return _sums(values, self.seen.target, len(self.points))

    def step(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The Gauss-Newton step of the stations and the targets, and the expected fall in the
        squares.
        """
        r, a, _ = self.equations
        on_stations = self.by_station(np.einsum("mip,mi->mp", a, self.weights * r))
        on_stations += (self.link_design.T @ self.link_equations[0].ravel()).reshape(
            on_stations.shape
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
        return stations.reshape(self.unknown.shape), points, promise

    def _spread(self, blocks: np.ndarray) -> sparse.csr_array:
        shape = self.unknown.size, self.points.size
        return _of_blocks(blocks, self.seen.station, self.seen.target, shape)


def solved(system: System) -> tuple[System, bool]:
    """The system at its minimum, and whether that was reached.

    A step that does not help is halved.
    """
    rounding = system.rounding(1e-15)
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
    return (adding @ values.reshape(len(values), math.prod(values.shape[1:]))).reshape(
        count, *values.shape[1:]
    )


def _of_blocks(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """The sum of blocks (m, a, b) at these block rows and columns (m,)."""
    _, high, wide = blocks.shape
    rows, columns = np.broadcast_arrays(
        rows[:, None, None] * high + np.arange(high)[:, None],
        columns[:, None, None] * wide + np.arange(wide),
    )
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)
