"""Each link as one observation: the pose that suits its clouds best, and how well they fix it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cloudreg.geodesy import differential
from cloudreg.io.scanner import SIZE
from cloudreg.registration import limits
from cloudreg.registration.layout.explanations import Verdict
from cloudreg.registration.layout.graph import Edge, Graph
from cloudreg.registration.pair.poses import IDENTITY, distance
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.adjustment import distances
from cloudreg.registration.work import Work
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity, stepped

# Each way, for each link. A station with few links has more points in each.
_LEAST_POINTS, _POINTS_A_STATION = 4096, 16_384
_LEAST_SIGMA = 1e-6  # voxels, of a link
_MOST_ROUNDS, _SETTLED = 4, 0.01  # of ICP for one link, and voxels RMS that it may still move


@dataclass(frozen=True, eq=False)
class Measured:
    """A link in the survey's voxels. Its errors are steps about the source's origin."""

    pose: Similarity
    root: np.ndarray  # (7, 7): times an error, each row has a variance of 1, or is 0
    errors: np.ndarray  # (2, wedges, 7) what each wedge of each station adds to the root's rows
    covariance: np.ndarray  # (7, 7); a motion that nothing holds gets the source's radius
    # The change of the source's scale that the clouds ask for, if the model has none.
    stretch: float
    stretch_sigma: float
    by_scanner: np.ndarray  # (7, SIZE): the pose's error for a unit of each of the scanner's
    # (2, wedges, SIZE, SIZE + 1): the normal equations of those errors, with the pose eliminated.
    bending: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Measuring:
    stations: Sequence[Station]
    verdicts: Mapping[Edge, Verdict]
    model: Model
    work: Work
    removed: np.ndarray  # the scanner's errors that are taken out

    def alone(self) -> dict[Edge, Measured]:
        """Every link at its own best pose."""
        starts = {pair: verdict.fit.pose for pair, verdict in self.verdicts.items()}
        # The few points that hold a weak direction look like outliers while the pose is off in it.
        weak = {
            pair: starts[pair]
            for pair, one in self.verdicts.items()
            if not one.fault and one.fit.is_weak
        }
        starts |= {pair: link.pose for pair, link in self.at(weak, limits.LEAST_SLACK).items()}
        links = self.at(starts)
        for _ in range(_MOST_ROUNDS):  # on sparse surfaces, a look-up finds poorer partners
            starts = {
                pair: links[pair].pose
                for pair, start in starts.items()
                if distance(links[pair].pose, start, self.stations[pair[0]].outline) > _SETTLED
            }
            links |= self.at(starts)
        return links

    def at(
        self, poses: Mapping[Edge, Similarity], slack: float = 0.0, tests_scanner: bool = False
    ) -> dict[Edge, Measured]:
        """These links, with their points paired under poses that may be off by `slack` voxels."""
        removed = self.removed if tests_scanner or self.removed.any() else None
        accepted = (pair for pair, verdict in self.verdicts.items() if verdict.fault is None)
        graph = Graph(accepted)

        def link(pair: Edge) -> Measured:
            pose = poses[pair]
            fewest = max(min(map(graph.degree, pair)), 1)
            points = max(_POINTS_A_STATION >> (fewest - 1).bit_length(), _LEAST_POINTS)
            ours, theirs = (self.stations[node] for node in pair)
            arguments = pose, ours, theirs, points, self.verdicts[pair], self.model, slack, removed
            return self.work.remembered(_measured, *arguments)

        return dict(zip(poses, self.work.each("adjusting all stations", link, list(poses))))


def _measured(
    pose: Similarity,
    source: Station,
    target: Station,
    points: int,
    verdict: Verdict,
    model: Model,
    slack: float,
    removed: np.ndarray | None,
) -> Measured:
    options = points, slack * verdict.fit.voxel, removed
    forth = distances.observe(pose, source, target, *options)
    back = distances.observe(pose.inverse(), target, source, *options)
    whole = forth.plus(back, differential.relative(IDENTITY, pose)[1])
    equations, radius = whole.of_pose, source.radius
    # Noise in the normals seems to hold a direction that nothing holds. That is projected out.
    loose = differential.about(pose.translation) @ verdict.fit.loose_motions.T
    units = np.diag(np.repeat([1, 1 / radius], [3, 4]))[:, list(model.free)]
    normal = equations.normal
    spurious = np.linalg.pinv(loose.T @ normal @ loose, hermitian=True)
    held = np.eye(7) - loose @ spurious @ loose.T @ normal
    values, axes = np.linalg.eigh(units.T @ held.T @ normal @ held @ units)
    kept = np.flatnonzero(values > 1e-10 * np.trace(units.T @ normal @ units))
    kept = kept[max(len(kept) - (len(values) - loose.shape[1]), 0) :]
    # With unit variances of the points' weights, the error is `spread` times a unit normal.
    spread = units @ axes[:, kept] / np.sqrt(values[kept])
    errors = equations.errors(held @ spread)
    step = -spread @ (equations.gradient @ held @ spread) * (verdict.fault is None)
    # Since the points share their errors, they are worth less than their weights say.
    excess = np.sqrt(max(np.sum(errors**2) / max(len(kept), 1), 1e-12))
    # A copy fits its original exactly, and such a weight would swamp the other links' digits.
    excess = max(excess, _LEAST_SIGMA * np.sqrt(values[kept].max(initial=0)))
    rows = np.eye(len(kept), 7) / excess
    steps = np.concatenate(errors) @ spread.T
    stretch, sigma = (0.0, np.inf) if model.scales else _stretch(equations, held, held @ spread)
    cofactors = held @ spread @ (held @ spread).T + loose @ spurious @ loose.T
    return Measured(
        pose=stepped(pose, step),
        root=rows.T @ (normal @ held @ spread).T @ held,
        errors=errors @ rows,
        covariance=steps.T @ steps + loose @ loose.T * radius**2,
        stretch=stretch,
        stretch_sigma=sigma,
        by_scanner=spread @ (held @ spread).T @ whole.normal[:7, 7:],
        bending=None if removed is None else _bending(whole, cofactors) / excess**2,
    )


def _bending(whole: distances.Equations, cofactors: np.ndarray) -> np.ndarray:
    """Each wedge's equations for the scanner's errors, if the pose follows them."""
    steps = np.vstack([-cofactors @ whole.normal[:7, 7:], np.eye(SIZE)])
    gradients = whole.gradients - whole.normals[..., :7] @ (cofactors @ whole.gradient[:7])
    return np.concatenate([steps.T @ whole.normals @ steps, -(gradients @ steps)[..., None]], -1)


def _stretch(
    equations: distances.Equations, held: np.ndarray, spread: np.ndarray
) -> tuple[float, float]:
    """The scale as one more parameter, and its standard deviation."""
    normal = equations.normal
    step = held[:, 6] - spread @ (spread.T @ normal @ held[:, 6])  # what no other parameter does
    if (weight := step @ normal @ step) <= 1e-9 * normal[6, 6]:
        return 0.0, np.inf
    step = step / np.sqrt(weight)
    errors = equations.errors(np.c_[spread, step])[..., -1]
    sigma = max(float(np.linalg.norm(errors)), 1) * abs(step[6])
    return float(-(equations.gradient @ step) * step[6]), float(sigma)
