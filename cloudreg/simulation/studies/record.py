"""`study.json`: a design and the sums of its trials so far. A checkpoint is the same file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.saved import results
from cloudreg.simulation.studies.design import MOST_FIGURES, Design
from cloudreg.simulation.studies.theory import Prediction
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.status import Status
from cloudreg_kernels.montecarlo.functions import Function, Functions
from cloudreg_kernels.montecarlo.tally import BINS, Sums
from cloudreg_kernels.montecarlo.trials import Estimator, Tally

_MOST_BYTES = 1 << 30


@dataclass(frozen=True, eq=False)
class Record:
    """A study's design and its sums so far. Each array has one leading axis, for the cases."""

    design: Design
    predicted: Prediction
    widths: tuple[np.ndarray, np.ndarray]  # of the bins: the parameters', and the named points'
    trials: int  # numbers 0 to this, less one, are in the tally
    tally: Tally
    samples: np.ndarray  # (cases, kept, d)


def text(kept: Record, figures: dict[str, Any]) -> str:
    design = kept.design
    groups: Any = zip(Prediction._fields, kept.predicted, kept.widths, kept.tally[1:])
    head = {"trials": kept.trials, "seed": design.seed, "dtype": design.dtype}
    options = dict(vars(design.estimator))
    digests = {k: own.digest for k, own in options.pop("functions")._asdict().items() if own}
    head |= {"estimator": options, "shape": list(design.shape)}
    head |= {"functions": digests} if digests else {}
    figures = figures | ({"samples": kept.samples} if kept.samples.size else {})
    sums: dict[str, Any] = {name: _group_fields(*parts) for name, *parts in groups}
    sums["statuses"] = {status.name: kept.tally.statuses[:, status] for status in Status}
    inputs = {name: array.reshape(design.size, -1) for name, array in design.arrays.items()}
    return (
        results.json_text(results.STUDY | head | figures | {"inputs": inputs, "sums": sums}) + "\n"
    )


def read(path: Path) -> Record:
    saved = results.read_saved(path, results.STUDY, "study", _MOST_BYTES)
    try:
        return _record(saved)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        raise CloudregError(
            f"{path}: the study is damaged ({type(error).__name__}: {error})"
        ) from error


def _group_fields(predicted: np.ndarray, widths: np.ndarray, sums: Sums) -> dict[str, Any]:
    def trimmed(counts: np.ndarray) -> list[int]:
        """The number of the first bin that is not empty, and the counts from there."""
        first = int(np.argmax(counts > 0))
        return [first, *np.trim_zeros(counts[first:], "b").tolist()]

    arrays = {
        "predicted": predicted,
        "widths": widths,
        "products": sums.products,
        "inside": sums.inside,
    }
    flat = {name: array.ravel() for name, array in arrays.items()}
    return flat | {"histograms": [trimmed(row) for row in sums.histogram.reshape(-1, BINS)]}


def _record(saved: dict[str, Any]) -> Record:
    inputs = {name: np.array(rows, float) for name, rows in saved["inputs"].items()}
    (size, n), k = inputs["weights"].shape, inputs["at"].shape[1] // 3
    cores = {"points": (n, 3), "weights": (n,), "at": (k, 3), "rotation": (3, 3), "shift": (3,)}
    for system in ("source", "target"):
        cores |= {f"{system}_cov": (n, 3, 3), f"{system}_blunders": (2,)}
    arrays = {name: array.reshape(size, *cores.get(name, ())) for name, array in inputs.items()}
    functions = Functions(**{k: Function(x) for k, x in saved.get("functions", {}).items()})
    estimator, shape = (
        Estimator(**saved["estimator"], functions=functions),
        tuple(map(int, saved["shape"])),
    )
    design = Design(shape, estimator, int(saved["seed"]), saved["dtype"], arrays)
    if design.size != size or size * (8 + 4 * k) > MOST_FIGURES:
        raise ValueError("the number of cases is wrong")

    sums, trials = saved["sums"], int(saved["trials"])
    statuses = np.array([sums["statuses"].get(s.name, [0] * size) for s in Status], np.int64).T
    own = _group(sums["parameters"], (size,), 10 if design.model.bends else 7)
    at = _group(sums["points"], (size, k), 3)
    if np.any(statuses.sum(1) != trials) or np.any(own[2].histogram.sum(-1) != statuses[:, :1]):
        raise ValueError("the counts do not add up to the trials")
    samples = np.array(saved.get("samples", []), float).reshape(size, -1, own[0].shape[-1])
    tally = Tally(statuses, own[2], at[2])
    return Record(design, Prediction(own[0], at[0]), (own[1], at[1]), trials, tally, samples)


def _group(saved: dict[str, Any], shape: tuple[int, ...], d: int) -> tuple[Any, Any, Sums]:
    def array(name: str, *core: int) -> np.ndarray:
        return np.array(saved[name], float).reshape(*shape, *core)

    histogram = np.zeros((*shape, d + 1, BINS), np.int64)
    for row, (first, *counts) in zip(histogram.reshape(-1, BINS), saved["histograms"], strict=True):
        row[first : first + len(counts)] = counts
    sums = Sums(
        array("products", 2 * d + 1, 2 * d + 1), array("inside").astype(np.int64), histogram
    )
    return array("predicted", d, d), array("widths", d + 1), sums
