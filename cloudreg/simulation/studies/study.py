"""A study's result."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from cloudreg.io import formats
from cloudreg.io.outputs.gate import Gate, OutputFile
from cloudreg.io.saved.results import STUDY
from cloudreg.simulation.studies import record
from cloudreg.simulation.studies.record import Record
from cloudreg.simulation.studies.spread import Spread
from cloudreg_kernels.core.status import Status


@dataclass(frozen=True, eq=False)
class Study(Spread):
    """The result of `simulate`: the `Spread` of the parameters, and of named points.

    The parameters are in the order of `refine`'s covariance. The axes of a sweep come first.

    Attributes:
        trials: How many were run.
        failures: For each status other than OK that occurred, its number of trials.
        at: The spread of the named points in the target, with an axis for those points.
    """

    trials: int
    failures: dict[Status, np.ndarray]
    at: Spread
    _record: Record

    @property
    def samples(self) -> np.ndarray:
        """The errors (..., keep, d) of the first trials; NaN for one that failed."""
        return self._record.samples.reshape(
            self._record.design.shape + self._record.samples.shape[1:]
        )

    @property
    def unpredicted(self) -> str:
        """Why `predicted_covariance` and `coverage` are NaN; empty if there is a theory."""
        return self._record.design.unpredicted

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the study as JSON, which `read_study` opens and `simulate` can go on from.

        A file that is no study is replaced only with `overwrite`.
        """
        with study_file(Path(path), Gate([], overwrite)).written() as draft:
            draft.write_text(study_text(self), encoding="utf-8")

    def __repr__(self) -> str:
        coverage = f"unknown ({self.unpredicted})" if self.unpredicted else self.coverage
        return f"Study(trials={self.trials}, coverage={coverage}, failures={self.failures})"


def study_file(path: Path, gate: Gate) -> OutputFile:
    """A study or a checkpoint as an output. Its suffix may be any but that of a cloud or a list."""
    return OutputFile(path, "a study", gate, [".json"] if formats.is_known(path) else [], STUDY)


def read_study(path: str | os.PathLike[str]) -> Study:
    """Open a saved study, or the checkpoint of an unfinished one.

    Args:
        path: A file that `Study.save`, a checkpoint or `cloudreg simulate` wrote.

    Returns:
        The study, with every figure that it had.

    Raises:
        CloudregError: The file is missing or damaged, or is of another format or a later version.

    Examples:
        >>> import cloudreg
        >>> targets = [[10, 0, 1], [0, 12, 3], [-9, 1, 0], [2, -8, 5]]
        >>> cloudreg.simulate(targets, sigma=0.001, trials=1000).save("study.json")
        >>> cloudreg.read_study("study.json").trials
        1000
    """
    return study_of(record.read(Path(path)))


def study_of(kept: Record) -> Study:
    def swept(leaf: np.ndarray) -> np.ndarray:
        return leaf.reshape(kept.design.shape + leaf.shape[1:])

    tally, predicted, widths = jax.tree.map(swept, (kept.tally, kept.predicted, kept.widths))
    counts = {status: tally.statuses[..., status][()] for status in Status if status != Status.OK}
    return Study(
        predicted.parameters,
        tally.parameters,
        widths[0],
        trials=kept.trials,
        failures={status: count for status, count in counts.items() if count.any()},
        at=Spread(predicted.points, tally.points, widths[1]),
        _record=kept,
    )


def study_text(study: Study) -> str:
    """The text of `study.json`.

    It spells out the main figures, for programs other than cloudreg.
    """
    names = [name + end for name in ("bias", "covariance", "coverage") for end in ("", "_error")]
    names.append("predicted_covariance")
    own, at = ({name: getattr(spread, name) for name in names} for spread in (study, study.at))
    failures = {status.name: count for status, count in study.failures.items()}
    return record.text(study._record, own | {"failures": failures, "at": at})
