"""The least-squares fit of two point lists, with its statistics but no verdict."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from cloudreg.batch.estimators import fit_conformal, refine
from cloudreg.classical import conformality
from cloudreg.geodesy import differential
from cloudreg.geodesy.control.matching import Pairs
from cloudreg.geodesy.partial import fit_partial, misfit_covariances, second_answer_note
from cloudreg.geodesy.quality import GlobalTest, Quality, assess, inverse_where
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import ADJUSTED_MODELS, Model
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares.differential import mikhail_terms

_ADVICE = {
    Status.COINCIDENT: "the points of one list are all the same point",
    Status.COLLINEAR: "the points lie on one line, which leaves a rotation free; add one off it",
    Status.SINGULAR: "no transform of this model relates the two lists",
    Status.NOT_FINITE: "the coordinates are too large to square",
    Status.NOT_CONVERGED: "the adjustment did not converge; check the ids and standard deviations",
    Status.NEAR_POLE: "the map's pole, where it tears space apart, lies in or near the points",
}


class NoFit(CloudregError):
    """The points do not determine a transform."""


@dataclass(frozen=True, eq=False)
class ControlFit:
    """The result of `fit_control`.

    Attributes:
        model: The model that was fitted.
        transform: A `Conformal` for the conformal model, and otherwise a `Similarity`.
        covariance: As `refine` or `fit_conformal` gives it.
        overall: The global test.
        used: The `ids`, `source` and `target` of the points that are in the fit.
        quality: The tests of those points, along the target's axes.
        checks: For each check point by id, the target less the moved source.
        rejected: The same for the rejected points.
        bend: The conformal model's tests, by name.
        notes: Whatever was assumed or left out.
        doubts: Reasons not to trust the fit as it stands.
    """

    model: str
    transform: Similarity | Conformal
    covariance: np.ndarray
    overall: GlobalTest
    used: Pairs
    quality: Quality
    checks: dict[str, np.ndarray] = field(default_factory=dict)
    rejected: dict[str, np.ndarray] = field(default_factory=dict)
    bend: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    _names_suspects: bool = field(default=True, repr=False, kw_only=True)

    @property
    def ids(self) -> list[str]:
        """The ids of the points that are in the fit."""
        return self.used.ids

    @property
    def sigma0(self) -> float:
        """The standard deviation of unit weight."""
        return self.overall.sigma0

    @property
    def rmse(self) -> float:
        """The RMS of the residuals' lengths, in the target's units."""
        return float(np.sqrt(np.nansum(self.quality.residuals**2) / len(self.ids)))

    @property
    def suspects(self) -> list[str]:
        """The used points that fail a test, the worst first."""
        return [self.ids[index] for index in self.quality.suspects if self._names_suspects]


def solve_pairs(pairs: Pairs, model: str) -> ControlFit:
    """The least-squares fit of all the pairs, with its statistics but no verdict."""
    kind, count = ADJUSTED_MODELS[model], len(pairs.ids)
    if count < kind.min_points:
        raise NoFit(f"the {model} model needs {kind.min_points} common points; there are {count}")
    if not np.isfinite(pairs.target).all():
        answers = fit_partial(
            pairs.source, pairs.target, kind, pairs.variances if pairs.stated else None
        )
        if answers is None:
            raise NoFit(f"the control does not fix the {model} model; add a height or a plan point")
        result = _assessed(pairs, model, answers.best)
        if rival := second_answer_note(answers):
            (result.notes if rival[1] else result.doubts).append(rival[0])
        return result

    sets = pairs.source, pairs.target, np.ones(count)
    errors: dict[str, Any] = {
        "source_sigma": pairs.source_sigma,
        "target_sigma": pairs.target_sigma,
    }
    found: Any = (fit_conformal if kind.bends else partial(refine, model=model))(*sets, **errors)
    if found.status == Status.SINGULAR and kind.bends:
        raise NoFit("the points lie on one circle, which leaves the bend free; add one off it")
    if found.status != Status.OK:
        raise NoFit(_ADVICE[Status(found.status)])
    result = _assessed(pairs, model, found.transform)
    if kind.bends:
        rest = conformality(*sets, **errors)
        result.bend.update({k: getattr(found, k) for k in ("f_statistic", "redundancy", "p_value")})
        result.bend.update({k: getattr(rest, k) for k in ("shear_p_value", "twist_p_value")})
        result.bend["not_conformal"] = bool(rest.refuted)
    return result


def _assessed(pairs: Pairs, model: str, t: Any) -> ControlFit:
    """Gauss-Helmert's statistics at the solution, for the misfits y - t(x)."""
    kind, known = ADJUSTED_MODELS[model], np.isfinite(pairs.target)
    linear = t.scale * t.rotation
    if kind.bends:
        linear = t.local_scale(pairs.source)[:, None, None] * t.local_rotation(pairs.source)
    covariances = misfit_covariances(linear, *pairs.variances) * (known[:, None] & known[..., None])
    weights, misfits = inverse_where(covariances, known), pairs.target - t.apply(pairs.source)
    weighted = np.einsum("nij,nj->ni", weights, np.nan_to_num(misfits))
    adjusted = pairs.source + pairs.variances[0] * (weighted[:, None] @ linear)[:, 0]
    rows = design_of(t.apply(adjusted) - t.apply(pairs.source.mean(0)), t, kind)

    pulled = weights @ rows
    normal = np.einsum("nip,niq->pq", rows, pulled)
    units = np.outer(*[np.sqrt(np.diag(normal))] * 2)
    inverse = np.linalg.inv(normal / units) / units
    overall = GlobalTest(
        float(np.nansum(weighted * misfits)), int(known.sum()) - len(normal), pairs.stated
    )
    own = np.diagonal(weights, 0, 1, 2)
    far = max(np.nanmax(np.abs(pairs.target)), t.scale * np.abs(pairs.source).max())
    cofactors, rounding = weights - pulled @ inverse @ pulled.mT, own.sum() * (1e-14 * far) ** 2
    quality = assess(
        misfits, weighted, cofactors, covariances, own, overall=overall, rounding=rounding
    )
    covariance = differential.expanded(inverse * overall.variance, kind)
    return ControlFit(model, t, covariance, overall, pairs, quality)


def design_of(offsets: np.ndarray, t: Any, kind: Model) -> np.ndarray:
    rows = differential.design(offsets, kind)
    if kind.bends:  # by c itself
        bends = mikhail_terms(offsets @ t.rotation / t.scale)[7:] @ (t.scale * t.rotation.T)
        rows[..., 7:] = np.moveaxis(bends, 0, -1)
    return rows
