"""Schut's comparison of four direct methods with least squares, on one batch of problems."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cloudreg import classical
from cloudreg.batch.estimators import fit
from cloudreg_kernels.core.status import Status

BEST = "least squares"
_METHODS = {
    BEST: "schut-iterative",
    "Schut 1968": "schut-1968",
    "Schut 1972": "schut-1972",
    "Oswal": "oswal",
    "Blais": "blais",
}


class Outcome(NamedTuple):
    """One method's figures for each problem. They are NaN where it has no answer."""

    rms: np.ndarray  # of the residuals' lengths
    element: np.ndarray  # the largest difference from the least-squares matrix
    grads: np.ndarray  # the angle between the two
    refused: np.ndarray  # whether `fit` gives it a status


def compare(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> dict[str, Outcome]:
    """Solve the problems by each method.

    As in the paper, Oswal's form is of the first order, and a breakdown is shown as it is.
    """
    more = ((0, 0), (0, 8 - weights.shape[1]), (0, 0))  # one shape, so each method compiles once
    source, target, weights = np.pad(source, more), np.pad(target, more), np.pad(weights, more[:2])
    fits = {name: fit(source, target, weights, method=m) for name, m in _METHODS.items()}
    affine = classical.fit_linear(source, target, weights).transform.linear
    matrices = {name: found.transform.rotation for name, found in fits.items()}
    matrices |= {"Oswal": classical.oswal(affine), "Blais": classical.blais(affine)}
    share = (weights / weights.sum(-1, keepdims=True))[..., None]
    x, y = (points - (share * points).sum(-2, keepdims=True) for points in (source, target))

    def outcome(name: str) -> Outcome:
        matrix, rms = matrices[name], np.asarray(fits[name].rmse)
        if name in ("Oswal", "Blais"):
            turned = x @ matrix.mT
            scale = (share * turned * y).sum((1, 2)) / (share * turned * turned).sum((1, 2))
            rms = np.sqrt((share * (y - scale[:, None, None] * turned) ** 2).sum((1, 2)))
        between = classical.nearest_orthonormal(matrix, proper=True) @ matrices[BEST].mT
        known, grads = np.isfinite(between).all((1, 2)), np.full(len(between), np.nan)
        grads[known] = Rotation.from_matrix(between[known]).magnitude() * 200 / np.pi
        element = np.abs(matrix - matrices[BEST]).max((1, 2))
        return Outcome(rms, element, grads, np.asarray(fits[name].status) != Status.OK)

    return {name: outcome(name) for name in _METHODS}
