"""A scanner's own errors as added parameters: their values, and Molenaar's test for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cloudreg.geodesy.network.analysis.added import Added
from cloudreg.geodesy.network.analysis.beams import Beams, along_beams
from cloudreg.geodesy.network.links import CLOUDS
from cloudreg.geodesy.network.solving import Solution, solve
from cloudreg.geodesy.quality import ALPHA, CRITICAL
from cloudreg.io.scanner import NAMES, ROWS, SECOND, SIZE, from_vector
from cloudreg.io.units import Unit, figure
from cloudreg.outcomes import ScannerErrors
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model

# What a scanner that is due for service has. An estimate that is looser would only add noise.
_USUAL = np.array([0.002, *[30 * SECOND] * 6])
# Standard deviations for the bias of clouds, from mixed pixels and from thinning curved surfaces.
_OF_CLOUDS = np.array([7e-5, *[2 * SECOND] * 6])
_GROSS = 50  # times the usual. What is larger has another cause, such as a wrong unit.
ROUNDS = 3  # of estimating and correcting; the weights depend on what is left


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors of errors, as `io.scanner` has them."""

    values: np.ndarray
    covariance: np.ndarray
    faces: int
    rows: list[int]  # those that are determined; the others are held at zero
    p_value: float  # of the test that the observations, as they were adjusted, have no such errors
    found_in: np.ndarray  # the part of the values that those observations still held

    @property
    def is_significant(self) -> bool:
        return self.p_value < ALPHA

    def errors(self, unit: Unit) -> ScannerErrors:
        sigmas = np.full(SIZE, np.nan)
        sigmas[self.rows] = np.sqrt(np.diag(self.covariance)[self.rows])
        return from_vector(self.values, sigmas, self.faces, unit)

    def against(self, removed: np.ndarray) -> "Estimate":
        """The same for observations that had only these errors taken out."""
        return replace(self, found_in=self.values - removed)

    def left(self, is_removed: bool) -> np.ndarray:
        """For `Instrument.left`."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        return root if is_removed else np.c_[root, self.found_in]

    def remark(self, unit: Unit) -> str:
        """On errors that are significant, and stay in."""
        clear = np.abs(self.found_in) > 2 * np.sqrt(np.diag(self.covariance))
        names = [name for name, row in zip(NAMES, ROWS[self.faces]) if clear[row]]
        errors = replace(self, values=self.found_in).errors(unit)
        return (
            f"the scanner is out of calibration: {_listed(errors, names or NAMES, unit)}. The "
            "stated precision covers that, and --calibrate takes it out"
        )


def check(calibrate: object, model: Model) -> None:
    if not isinstance(calibrate, bool | np.bool_):
        raise CloudregError(f"calibrate must be True or False; got {calibrate!r}")
    if calibrate and model.scales:
        raise CloudregError("--calibrate is for the stations of one scanner, which have no scale")


def estimate(solution: Solution) -> Estimate:
    """The errors of the kind of scanner that explains the residuals best."""
    problem = solution.problem
    added, removed = problem.with_errors(solution.found), problem.instrument.removed
    normals, pulls = problem.instrument.in_clouds or (
        np.zeros((0, SIZE, SIZE)),
        np.zeros((0, SIZE)),
    )
    weight = solution.components.values.get(CLOUDS, 1.0) ** -2
    equations = _Equations(added, normals * weight, pulls * weight, removed)
    best = max((equations.fitted(faces) for faces in ROWS), key=lambda own: own[0])
    return best[1]


def calibrated(solution: Solution, keep_all: bool) -> tuple[Solution, Estimate]:
    """A network of sightings alone, adjusted again without the scanner's errors."""
    for _ in range(ROUNDS):
        problem, seen = solution.problem, solution.problem.seen
        weighed, components = along_beams(solution.found, problem.pivots)
        found = estimate(replace(solution, found=weighed))
        instrument = replace(problem.instrument, removed=found.values, left=found.left(True))
        if not seen.stated:  # with equal weights, the noise of the ranges would pass for blunders
            seen = replace(seen, sigmas=Beams.of(seen, seen.points).relative_sigmas(components))
        solution = solve(replace(problem, seen=seen, instrument=instrument), keep_all)
    return solution, found


def notes(errors: ScannerErrors, unit: Unit) -> list[str]:
    """On errors that are taken out."""
    held = [name for name in NAMES if np.isnan(getattr(errors, name)[1])]
    known, faces = [x for x in NAMES if x not in held], ("one face", "two faces")[errors.faces - 1]
    taken = f"the scanner's errors are taken out, for {faces}: {_listed(errors, known, unit)}"
    names = ", ".join(held).replace("_", " ")
    lacking = f"this job does not determine the scanner's {names}, so zero is assumed"
    return [taken] * bool(known) + [lacking] * bool(held)


@dataclass(frozen=True, eq=False)
class _Equations:
    added: Added
    normals: np.ndarray  # those of `CloudSums`
    pulls: np.ndarray
    removed: np.ndarray

    def fitted(self, faces: int) -> tuple[float, Estimate]:
        """The squares that such a scanner explains, and its errors. Loose ones are held in turn."""
        normal = self.added.normal + self.normals.sum(0) / 2
        pull = self.added.pull + self.pulls.sum(0) / 2 + normal @ self.removed
        rows = [*ROWS[faces]]
        while True:
            block, inverse = np.ix_(rows, rows), np.zeros((SIZE, SIZE))
            ridge = 1e-12 * (np.trace(normal * np.outer(_USUAL, _USUAL)) + 1) / _USUAL[rows] ** 2
            inverse[block] = np.linalg.inv(normal[block] + np.diag(ridge))
            values = inverse @ pull
            change = values - self.removed
            scatter, variance, degrees = self._scatter(change, normal)
            covariance = inverse @ scatter @ inverse
            covariance[rows, rows] += _OF_CLOUDS[rows] ** 2 * self.normals.any()
            sigmas = np.sqrt(np.maximum(np.diag(covariance), np.diag(inverse) * variance))
            looseness = sigmas / np.maximum(_USUAL, np.abs(values) / CRITICAL)
            if looseness.max() <= 1:
                break
            rows.remove(int(looseness.argmax()))
        covariance[rows, rows] = sigmas[rows] ** 2
        test = change[rows] @ np.linalg.solve(covariance[block], change[rows])
        is_tested = bool(rows) and (np.abs(values) < _GROSS * _USUAL).all()
        p_value = special.fdtrc(len(rows), degrees, test / len(rows)) if is_tested else 1.0
        found = Estimate(values, covariance, faces, rows, float(p_value), change)
        return float(values @ pull), found

    def _scatter(self, change: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The covariance of the right-hand side, the variance of unit weight, and their degrees.

        The points of clouds share their errors, so their part is taken from the sources' scatter.
        """
        added, overall = self.added, self.added.found.overall
        degrees = overall.redundancy - len(NAMES)
        if (shared := added.found.system.links.shared) is not None:
            own = (self.pulls - self.normals @ change) / np.sqrt(2)
            own[: shared.shape[0]] -= shared @ added.on_links
            scatter = own.T @ own + added.on_points.T @ added.on_points
            return scatter, 1.0, np.count_nonzero(own.any(1)) / 2
        squares = overall.squares - 2 * change @ added.pull + change @ normal @ change
        variance = max(squares / degrees, overall.stated) if degrees > 0 else 1e30
        return normal * variance, variance, degrees


def _listed(errors: ScannerErrors, names: Sequence[str], unit: Unit) -> str:
    def text(name: str) -> str:
        value, sigma = getattr(errors, name)
        if name == NAMES[0]:
            return f"{unit.in_millimetres(value):z.2f} ± {figure(unit.in_millimetres(sigma))} mm"
        return f"{value:z.1f} ± {figure(sigma)} seconds"

    return ", ".join(f"{name.replace('_', ' ')} {text(name)}" for name in names)
