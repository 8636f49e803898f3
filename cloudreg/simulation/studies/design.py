"""Everything that decides a study's trials, checked, with one leading axis for its cases."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cloudreg.batch.device import alone
from cloudreg.simulation.studies import noise
from cloudreg.simulation.studies.noise import Noise
from cloudreg_kernels.classical.methods import THREE_POINT
from cloudreg_kernels.closed_form import fitting
from cloudreg_kernels.core import problems
from cloudreg_kernels.core.dtypes import host_array
from cloudreg_kernels.core.errors import CloudregError, check_choice
from cloudreg_kernels.core.models import ADJUSTED_MODELS, SOLVED_MODELS, Model
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares.losses import LOSSES
from cloudreg_kernels.montecarlo.functions import Functions, estimator_of, noise_of
from cloudreg_kernels.montecarlo.trials import Case, Estimator, System

MOST_POINTS = 1_000_000  # over all cases
MOST_FIGURES = 10_000  # histograms: 8 for each case, and 4 for each of its named points
_MODELS = SOLVED_MODELS | ADJUSTED_MODELS


@dataclass(frozen=True, eq=False)
class Design:
    shape: tuple[int, ...]  # of the sweep
    estimator: Estimator
    seed: int
    dtype: str
    # points, weights, at, scale, rotation, source_cov, target_cov, source_blunders,
    # target_blunders, and the estimator's threshold or loss_scale; for the user's functions, shift
    arrays: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def model(self) -> Model:
        return _MODELS[self.estimator.model]

    def case(self, index: int) -> Case:
        """One case of the sweep, centred in float64 so that a later cast to float32
        loses nothing.
        """
        own = {name: array[index] for name, array in self.arrays.items()}
        centroid = np.average(own["points"], 0, own["weights"]) * self.model.shifts
        truth = Similarity(own["scale"], own["rotation"], np.zeros(3))

        def system(name: str, points: np.ndarray) -> System:
            cov, gross = own[f"{name}_cov"], own[f"{name}_blunders"]
            return System(
                points, noise.square_root(cov) if cov.any() else None, gross if gross[0] else None
            )

        source, exact = own["points"] - centroid, []
        if "shift" in own:
            whole = replace(truth, translation=own["shift"])
            exact = [own["points"], whole.apply(own["points"]), centroid, whole.apply(centroid)]
        return Case(
            system("source", source),
            system("target", truth.apply(source)),
            None if (own["weights"] == 1).all() else own["weights"],
            truth,
            {name: own[name] for name in ("threshold", "loss_scale") if name in own},
            own["at"] - centroid,
            tuple(exact),
        )

    @property
    def unpredicted(self) -> str:
        """Why there is no first-order theory, or else nothing."""
        names = [name for name, own in self.estimator.functions._asdict().items() if own]
        return f"theory does not know your own {' and '.join(names)}" if names else ""

    def same_as(self, other: "Design") -> bool:
        """Whether two designs are equal to rounding.

        Another machine may have computed the covariances.
        """

        def alike(a: np.ndarray, b: np.ndarray) -> bool:
            return a.shape == b.shape and np.allclose(a, b, 0, 1e-14 * np.abs(a).max(initial=0))

        plain = [(d.shape, d.estimator, d.seed, d.dtype, set(d.arrays)) for d in (self, other)]
        return plain[0] == plain[1] and all(
            alike(a, other.arrays[k]) for k, a in self.arrays.items()
        )


def make_design(
    points: Any,
    weights: Any,
    at: Any,
    transform: Similarity | None,
    noises: dict[str, list[Noise]],
    estimator: Estimator,
    options: dict[str, Any],
    seed: int,
    dtype: str,
    functions: dict[str, Any],
) -> Design:
    """The user's own `functions` are named as the arguments of `simulate`."""
    check_estimator(estimator, options, "estimator" in functions)
    check_choice("dtype", dtype, ("float64", "float32"))
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise CloudregError(f"seed must be an integer from 0 to 2^64 - 1; got {seed!r}")
    try:
        truth = _truth(transform, estimator.model)
        arrays = _arrays(points, weights, at, truth, noises)
        arrays |= {"shift": (truth.translation, (3,))} if functions else {}
        arrays |= {name: (np.asarray(value, float), ()) for name, value in options.items()}
        leading = [a.shape[: max(a.ndim - len(core), 0)] for a, core in arrays.values()]
        shape = np.broadcast_shapes(*leading)
        whole = {name: np.broadcast_to(a, shape + core) for name, (a, core) in arrays.items()}
    except CloudregError:
        raise
    except ValueError as error:
        raise CloudregError(
            "the points and the noise do not broadcast: a sigma for each point is (n, 1), and a "
            "sweep over k of them is (k, 1, 1)"
        ) from error
    size, n, k = math.prod(shape), whole["points"].shape[-2], whole["at"].shape[-2]
    if not 0 < size * (8 + 4 * k) <= MOST_FIGURES or size * n > MOST_POINTS:
        raise CloudregError(
            f"a study holds at most {MOST_POINTS:,} points and {MOST_FIGURES:,} histograms, 8 a "
            f"case and 4 for each named point; got {size} cases of {n} points with {k} named"
        )
    flat = {name: whole[name].reshape(size, *core).copy() for name, (_, core) in arrays.items()}
    if not (flat["weights"] > 0).any(1).all():
        raise CloudregError("a layout has no point of positive weight")
    if (
        estimator.method in THREE_POINT
        and estimator.name == "fit"
        and np.any((flat["weights"] > 0).sum(1) != 3)
    ):
        raise CloudregError(f"method {estimator.method} takes exactly three points")
    own = alone(lambda: _traced(functions, n, dtype))
    return Design(shape, replace(estimator, functions=own), int(seed), dtype, flat)


def _traced(functions: dict[str, Any], n: int, dtype: str) -> Functions:
    return Functions(
        **{
            name: estimator_of(own, n, dtype) if name == "estimator" else noise_of(name, own, n)
            for name, own in functions.items()
        }
    )


def check_estimator(estimator: Estimator, options: dict[str, Any], is_own: bool = False) -> None:
    name, conformal = estimator.name, estimator.model == "conformal"
    if not is_own:
        check_choice("estimator", name, ("fit", "refine", "ransac"))
    elif conformal:
        raise CloudregError("an estimator of your own returns a Similarity, and no conformal map")
    check_choice("model", estimator.model, _MODELS)
    check_choice("loss", estimator.loss, LOSSES)
    fitting.check_options(
        "rigid" if conformal else estimator.model, estimator.method, estimator.scale
    )
    takes = {
        "method": not conformal
        and (name == "fit" or (name == "ransac" and estimator.method in THREE_POINT)),
        "scale": name == "fit" and not conformal,
        "loss": name == "refine",
        "loss_scale": name == "refine",
        "threshold": name == "ransac",
    }
    changed = {k: v for k, v in vars(estimator).items() if v != getattr(Estimator, k)} | options
    for option, taken in takes.items():
        if option in changed and not taken:
            raise CloudregError(
                f"this {option} does not go with {name} and the {estimator.model} model"
            )
    if name == "ransac" and (conformal or "threshold" not in options):
        raise CloudregError("ransac needs a threshold, and a model other than conformal")
    for option, value in options.items():
        problems.check_range(option, value)


def _truth(transform: Similarity | None, model_name: str) -> Similarity:
    if transform is None:
        return Similarity(np.ones(()), np.eye(3), np.zeros(3))
    if not isinstance(transform, Similarity):
        raise CloudregError(f"transform must be a Similarity; got {type(transform).__name__}")
    scale, rotation, shift = (host_array(*named).astype(float) for named in vars(transform).items())
    model = _MODELS[model_name]
    fixed = 0 if model.tilts else 1 if model.turns else 3  # last rows that stay the identity's
    if not (
        rotation.shape[-2:] == (3, 3)
        and np.allclose(rotation @ rotation.mT, np.eye(3), 0, 1e-9)
        and np.all(np.linalg.det(rotation) > 0)
        and np.allclose(rotation[..., 3 - fixed :, :], np.eye(3)[3 - fixed :], 0, 1e-9)
        and (
            np.all((scale > 0) & (scale < np.inf))
            if model.scales
            else np.allclose(scale, 1, 0, 1e-12)
        )
        and (np.isfinite(shift).all() if model.shifts else not shift.any())
    ):
        raise CloudregError(f"transform is not one of the {model_name} model")
    return Similarity(scale, rotation, shift)


def _arrays(
    points: Any, weights: Any, at: Any, truth: Similarity, noises: dict[str, list[Noise]]
) -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
    """Each array, and its shape for one case."""
    points = host_array("points", points).astype(float)
    at = np.atleast_2d(host_array("at", np.empty((0, 3)) if at is None else at)).astype(float)
    for name, array in (("points", points), ("at", at)):
        if array.ndim < 2 or array.shape[-1] != 3 or array.size > 3 * MOST_POINTS:
            raise CloudregError(
                f"{name} must be (..., n, 3), and at most {MOST_POINTS:,} points; got {array.shape}"
            )
    n = points.shape[-2]
    weights = noise.deviations("weights", np.ones(n) if weights is None else weights)
    points = np.where((weights[..., None] > 0) | np.isfinite(points), points, 1)
    if not (np.isfinite(points).all() and np.isfinite(at).all()):
        raise CloudregError("the points must be finite")
    arrays = {
        "points": (points, (n, 3)),
        "weights": (weights, (n,)),
        "at": (at, at.shape[-2:]),
        "scale": (truth.scale, ()),
        "rotation": (truth.rotation, (3, 3)),
    }
    for system, places in (("source", points), ("target", truth.apply(points))):
        if not all(isinstance(part, Noise) for part in noises[system]):
            raise CloudregError(f"{system}_noise must be a cloudreg.Noise or a function")
        cov = sum(noise.covariances(part, places, system) for part in noises[system])
        arrays[f"{system}_cov"] = np.asarray(cov), (n, 3, 3)
        arrays[f"{system}_blunders"] = noise.blunders(noises[system][-1]), (2,)
    return arrays
