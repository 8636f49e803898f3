"""A fit to control of which some is known in plan only, or in height only.

It has no closed form.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from cloudreg.geodesy import differential
from cloudreg.geodesy.quality import NON_CENTRALITY, diagonal, inverse_where
from cloudreg_kernels.core.models import Model
from cloudreg_kernels.core.transforms import Similarity

_DISTINCT = 0.02  # between rotation matrices


class Answers(NamedTuple):
    best: Similarity  # the most upright of those that fit about as well as any
    rival: Similarity | None  # another of them


def misfit_covariances(
    linear: np.ndarray, source_variances: np.ndarray, target_variances: np.ndarray
) -> np.ndarray:
    """The covariances (n, 3, 3) of the misfits y - A x, which are C_y + A C_x A^T."""
    return diagonal(target_variances) + linear @ diagonal(source_variances) @ linear.mT


def fit_partial(
    source: np.ndarray,
    target: np.ndarray,
    model: Model,
    variances: tuple[np.ndarray, np.ndarray] | None = None,
) -> Answers | None:
    """Adjust from several initial rotations, since partial control can have more than one solution.

    It returns None if the target's finite coordinates do not fix the model.

    Args:
        variances: (n, 3) in the source and in the target; by default, equal in the target alone.
    """
    known = np.isfinite(target)
    if known.sum() < len(model.free) or not known.any(0).all():
        return None
    source_mean, target_mean = source.mean(0), np.nanmean(target, 0)
    x, y = source - source_mean, np.nan_to_num(target - target_mean)
    errors = variances or (np.zeros_like(x), np.ones_like(x))
    in_plan = known[:, :2].all(1)
    lengths = [np.linalg.norm(np.ptp(a[in_plan], axis=0)) if in_plan.any() else 0 for a in (x, y)]
    scale = lengths[1] / lengths[0] if model.scales and all(lengths) else 1.0
    radius = scale * np.abs(x).max() or 1.0
    units = np.where(np.array(model.free) < 3, radius, 1)

    def whitened(t: Similarity) -> np.ndarray:
        weights = inverse_where(misfit_covariances(t.scale * t.rotation, *errors), known)
        root = np.linalg.cholesky(weights + diagonal(~known * 1.0)).mT
        return np.einsum("nij,nj->ni", root, (y - t.apply(x)) * known)[known]

    def descend(start: Similarity, evaluations: int) -> tuple[float, Similarity]:
        def at(step: np.ndarray) -> Similarity:
            return differential.stepped(start, (step - 1) * units, model)

        # About one and not zero, since the differences are relative to the unknowns.
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        run = least_squares(
            lambda s: whitened(at(s)), np.ones(len(units)), max_nfev=evaluations, **tight
        )
        return 2 * run.cost, at(run.x)

    turns = Rotation.create_group("O" if model.tilts else "C4" if model.turns else "C1").as_matrix()
    tilt = Rotation.from_rotvec([0.02, 0.01, 0]).as_matrix() if model.tilts else np.eye(3)
    rough = [descend(Similarity(scale, tilt @ turn, np.zeros(3)), 15) for turn in turns]
    found: list[tuple[float, Similarity]] = []
    for _, t in sorted(rough, key=lambda pair: pair[0]):
        if len(found) < 4 and not any(_near(t, other) for _, other in found):
            found.append(descend(t, 100))

    least, redundancy = min(cost for cost, _ in found), known.sum() - len(units)
    noise = 1.0 if variances else least / max(redundancy, 1) + (1e-7 * radius) ** 2
    good = [t for cost, t in found if cost <= least + NON_CENTRALITY * noise]
    best = max(good, key=lambda t: t.rotation[2, 2])
    if not differential.fixes_all(
        differential.design(best.scale * x @ best.rotation.T, model)[known], model
    ):
        return None
    rivals = [
        differential.about_origin(t, source_mean, target_mean) for t in good if not _near(t, best)
    ]
    return Answers(
        differential.about_origin(best, source_mean, target_mean), next(iter(rivals), None)
    )


def second_answer_note(answers: Answers) -> tuple[str, bool] | None:
    """A note on a second solution, if there is one, and whether the first is clearly
    more upright.
    """
    if answers.rival is None:
        return None
    tilts = [
        np.degrees(np.arccos(np.clip(t.rotation[2, 2], -1, 1)))
        for t in (answers.best, answers.rival)
    ]
    text = (
        f"the control allows two answers, tilted by {tilts[0]:.1f}° and {tilts[1]:.1f}°; "
        "the first is taken, and another point would decide"
    )
    return text, bool(tilts[0] < 10 and tilts[1] > 30)


def _near(a: Similarity, b: Similarity) -> bool:
    return bool(np.abs(a.rotation - b.rotation).max() < _DISTINCT)
