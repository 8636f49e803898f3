"""What added parameters would do to a solved network, by bordering its normal equations.

The columns C of errors e that are not in the model move the unknowns by N^-1 A^T P C e. The rest of
C, which the unknowns cannot take up, shows in the residuals, and is what e is estimated from.
"""

from dataclasses import dataclass

import numpy as np

from cloudreg.geodesy.network.analysis.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Added:
    """For k parameters."""

    found: Statistics
    stations: np.ndarray  # (stations, parameters, k): their errors, for a unit of each
    targets: np.ndarray  # (targets, 3, k)
    on_points: np.ndarray  # (rows, k): the rest of the sightings' and control's columns, weighted
    on_links: np.ndarray  # (7 l, k): the same for the links

    @classmethod
    def to(cls, found: Statistics, sightings: np.ndarray, links: np.ndarray) -> "Added":
        """From the columns of the sightings (m, 3, k), and the weighted ones of the links."""
        system, count = found.system, sightings.shape[2]
        (_, a, b), seen = system.equations, system.seen
        weighted, links = system.weights[..., None] * sightings, links.reshape(-1, count)
        on_stations = system.by_station(a.mT @ weighted).reshape(-1, count)
        on_targets = system.by_target(b.mT @ weighted)
        pulls = system.link_design.T @ links - system.gains @ on_targets.reshape(-1, count)
        steps = found.inverse.solve(on_stations + pulls)
        stations = steps.reshape(*system.unknown.shape, count)
        targets = system.target_inverses @ on_targets
        targets -= (system.gains.T @ steps).reshape(targets.shape)
        rest = sightings - a @ stations[seen.station] - b @ targets[seen.target]
        rows = np.concatenate([rest, -targets]).reshape(-1, count) * _roots(found)[:, None]
        return cls(found, stations, targets, rows, links - system.link_design @ steps)

    @property
    def point_residuals(self) -> np.ndarray:
        """The weighted ones, in the rows of `on_points`."""
        system = self.found.system
        of_control = np.nan_to_num(system.seen.control - system.points)
        return np.concatenate([system.equations[0], of_control]).ravel() * _roots(self.found)

    @property
    def normal(self) -> np.ndarray:
        return self.on_points.T @ self.on_points + self.on_links.T @ self.on_links

    @property
    def pull(self) -> np.ndarray:
        """The right-hand side of the parameters' own normal equations."""
        of_links = self.found.system.link_equations[0].ravel()
        return self.point_residuals @ self.on_points + of_links @ self.on_links


def _roots(found: Statistics) -> np.ndarray:
    return np.sqrt(np.concatenate([found.system.weights, found.system.control_weights]).ravel())
