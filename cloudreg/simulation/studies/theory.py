"""First-order theory: the covariance that the normal errors should give. It knows no blunders."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cloudreg.batch.device import in_float64
from cloudreg.simulation.studies.design import Design
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.least_squares.differential import mikhail_terms
from cloudreg_kernels.montecarlo import trials
from cloudreg_kernels.montecarlo.tally import Gauge
from cloudreg_kernels.montecarlo.trials import Case

REGION = 0.95

_LEAST_SQUARES = ("horn", "umeyama", "polar", "schut-iterative", "schut-1972")  # to first order


class Prediction(NamedTuple):
    parameters: np.ndarray  # (d, d)
    points: np.ndarray  # (k, 3, 3)


def predict(design: Design, index: int) -> Prediction:
    """The first-order covariances of one case. A layout that does not fix the model is refused."""
    case, estimator, free = design.case(index), design.estimator, list(design.model.free)
    covs = [design.arrays[f"{system}_cov"][index] for system in ("source", "target")]
    weights = design.arrays["weights"][index]
    which = f"layout {index + 1}" if design.size > 1 else "the layout"
    size = 10 if design.model.bends else 7
    unknown = Prediction(np.full((size, size), np.nan), np.full((len(case.at), 3, 3), np.nan))
    if estimator.functions.estimator:
        return unknown
    columns = _columns(case.source.points, case.truth)[free]
    _check_layout(
        columns,
        weights,
        case,
        design.arrays["points"][index],
        f"{which} is degenerate",
        estimator.model,
    )
    if design.unpredicted:
        return unknown

    if estimator.name == "fit" and estimator.method not in _LEAST_SQUARES:
        gains, status = in_float64(trials.sensitivities, case, estimator)
        if status != Status.OK:
            raise CloudregError(f"{estimator.method} cannot solve {which}: {Status(status).name}")
        in_source, in_target = map(_propagate, gains, covs)
        covariance = (in_source + in_target)[np.ix_(free, free)]
    else:
        linear = case.truth.scale * case.truth.rotation
        misfit = covs[1] + linear @ covs[0] @ linear.T
        metric = weights[:, None, None] * np.eye(3)
        if estimator.name == "refine":
            values = np.linalg.eigvalsh(misfit[weights > 0])
            if not np.all(values[:, 0] > 1e-14 * values[:, 2]):
                raise CloudregError(
                    "refine weights by the noise, so each point needs some on every axis"
                )
            metric[weights > 0] @= np.linalg.inv(misfit[weights > 0])
        weighted = np.einsum("pni,nij->pnj", columns, metric)
        normal = np.einsum("pni,qni->pq", weighted, columns)
        units = np.outer(*[np.sqrt(np.diag(normal))] * 2)
        gain = np.einsum("pq,qni->pni", np.linalg.inv(normal / units) / units, weighted)
        covariance = _propagate(gain, misfit)

    whole = np.zeros((size, size))
    whole[np.ix_(free, free)] = (covariance + covariance.T) / 2
    at = _columns(case.at, case.truth)[:size]
    return Prediction(whole, np.einsum("pki,pq,qkj->kij", at, whole, at))


def gauge(covariance: np.ndarray) -> Gauge:
    """What errors are measured against, for covariances (..., d, d) that may be singular."""
    covariance = np.nan_to_num(covariance)
    sigmas = np.sqrt(np.maximum(np.diagonal(covariance, 0, -2, -1), 0))
    widths = np.concatenate([sigmas, np.linalg.norm(sigmas[..., :3], axis=-1, keepdims=True)], -1)
    widths = np.where(widths > 0, widths, 1e-12)
    inverse = np.where(sigmas > 0, 1 / widths[..., :-1], 0)
    values, vectors = np.linalg.eigh(covariance * inverse[..., None] * inverse[..., None, :])
    kept = values > 1e-11
    whitener = (vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]).mT
    return Gauge(whitener * inverse[..., None, :], chdtri(kept.sum(-1), 1 - REGION), widths)


def widths_from(errors: np.ndarray) -> np.ndarray:
    """A gauge's widths where there is no theory, from some trials' errors (..., trials, d).

    They are powers of two, so that every device finds the same, and a little fine, since a rare
    blunder may be among the trials.
    """
    counted = np.maximum(np.isfinite(errors).sum(-2), 1)
    sizes = np.nansum(np.sqrt(np.abs(errors)), -2) / counted
    variances = sizes[..., None] ** 4 * np.eye(sizes.shape[-1])
    return 2 ** np.floor(np.log2(gauge(variances).widths))


def _columns(source: np.ndarray, truth: Similarity) -> np.ndarray:
    """The images' derivatives (10, n, 3) by the parameters."""
    columns = mikhail_terms(truth.apply(source))
    columns[7:] = truth.apply(mikhail_terms(source)[7:])
    return columns


def _propagate(gain: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return np.einsum("pni,qni->pq", np.einsum("pni,nij->pnj", gain, cov), gain)


def _check_layout(
    columns: np.ndarray, weights: np.ndarray, case: Case, points: np.ndarray, what: str, model: str
) -> None:
    rows = (columns * np.sqrt(weights)[:, None]).reshape(len(columns), -1)
    radius = np.sqrt(np.average(np.sum(case.target.points**2, 1), weights=weights))
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    # Each kind of parameter in a unit of its own, so that a column of rounding stays small.
    kinds = np.searchsorted([3, 7], np.arange(len(columns)), "right")
    rows = rows / np.array([max(lengths[kinds == kind].max(), 1e-300) for kind in kinds])[:, None]
    rounding = 1e-15 * np.abs(points).max() * case.truth.scale / max(radius, 1e-300)
    floor = 1e-7 + (rounding if len(columns) > 3 else 0)
    if np.linalg.matrix_rank(rows, tol=floor) < len(columns):
        shapes = "on one line or circle" if model == "conformal" else "on one line"
        raise CloudregError(f"{what}: the points are too few for the {model} model, or {shapes}")
