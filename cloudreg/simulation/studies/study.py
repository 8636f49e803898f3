"""A study's result."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from cloudreg.io import files
from cloudreg.simulation.studies import record
from cloudreg.simulation.studies.record import Record
from cloudreg.simulation.studies.spread import Spread
from cloudreg_kernels.core.status import Status


@dataclass(frozen=True, eq=False)
class Study(Spread):
    """The spread of the parameters, in the order of `refine`'s covariance. A sweep's axes lead."""

    trials: int
    failures: dict[Status, np.ndarray]  # the trials of each status but OK, where there are any
    at: Spread  # of the named points' images, with an axis for them
    _record: Record

    def save(self, path: str | os.PathLike[str]) -> None:
        """As JSON, which `read_study` opens and `simulate` can go on from."""
        with files.staged([Path(path)]) as (draft,):
            draft.write_text(study_text(self), encoding="utf-8")

    def __repr__(self) -> str:
        return f"Study(trials={self.trials}, coverage={self.coverage}, failures={self.failures})"


def read_study(path: str | os.PathLike[str]) -> Study:
    """Open a saved study, or the checkpoint of an unfinished one."""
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
    """With the main figures in plain, for programs other than cloudreg."""
    names = [name + end for name in ("bias", "covariance", "coverage") for end in ("", "_error")]
    names.append("predicted_covariance")
    own, at = ({name: getattr(spread, name) for name in names} for spread in (study, study.at))
    failures = {status.name: count for status, count in study.failures.items()}
    return record.text(study._record, own | {"failures": failures, "at": at})
