"""`simulate`: from the arguments to a study, with checkpoints on the way."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cloudreg.batch.cluster import Client, check_cluster
from cloudreg.batch.device import device_name, devices_named
from cloudreg.io.files import PathLike
from cloudreg.io.outputs.gate import Gate
from cloudreg.simulation.studies import record, theory, workers
from cloudreg.simulation.studies.blocks import Job, run_block, sample_block
from cloudreg.simulation.studies.design import Design, make_design
from cloudreg.simulation.studies.noise import Noise
from cloudreg.simulation.studies.record import Record
from cloudreg.simulation.studies.study import Study, study_file, study_of
from cloudreg_kernels.core.errors import CloudregError, check_count
from cloudreg_kernels.core.results import Batched
from cloudreg_kernels.core.transforms import ArrayLike, Similarity
from cloudreg_kernels.montecarlo.noise import TRIAL_BITS
from cloudreg_kernels.montecarlo.trials import Estimator

_CHECKPOINT_SECONDS = 5
_PILOT = 512  # trials that size the histograms, where theory cannot
_MOST_KEPT = 1_000_000  # samples, over all cases

Disturbance = Callable[[jax.Array, jax.Array], jax.Array]


def simulate(
    points: ArrayLike,
    sigma: ArrayLike = 0.0,
    source_sigma: ArrayLike = 0.0,
    *,
    trials: int = 1_000_000,
    seed: int = 0,
    keep: int = 0,
    target_noise: Noise | Disturbance | None = None,
    source_noise: Noise | Disturbance | None = None,
    weights: ArrayLike | None = None,
    transform: Similarity | None = None,
    at: ArrayLike | None = None,
    estimator: str | Callable[[jax.Array, jax.Array], Similarity | Batched] = "fit",
    model: str = "similarity",
    method: str = "horn",
    scale: str = "least-squares",
    loss: str = "squared",
    loss_scale: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    dtype: str = "float64",
    device: str | None = None,
    client: Client | None = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Study:
    """Perturb a layout of points many times, fit each trial, and compare with first-order theory.

    Leading axes of the points, the noise and the other arrays broadcast, and make a sweep.

    Args:
        points: The true points in the source, (..., n, 3).
        sigma: Standard deviations in the target, which broadcast against the points.
        source_sigma: The same in the source.
        trials: How many to run, up to 2^40.
        seed: A trial's noise depends only on this and on the trial's number.
        keep: So many of the first trials have their errors kept, in `samples`.
        target_noise: More errors in the target: covariances, a scanner's, and blunders. Or a
            JAX function `g(key, points)`, which returns one trial's disturbed points (n, 3).
        source_noise: The same in the source.
        weights: As for `fit`.
        transform: The true transform; by default the identity.
        at: Points of the source, (..., k, 3), at which to measure the error too.
        estimator: "fit"; "refine", which is given the noise; "ransac"; or a JAX function
            `f(source, target)`, which returns one trial's `Similarity`, or a result with one.
        model: As for `fit`, or "conformal".
        method: As for `fit` or `ransac`.
        scale: As for `fit`.
        loss: As for `refine`.
        loss_scale: As for `refine`.
        threshold: As for `ransac`.
        dtype: "float64" or "float32", for the fits. Sums are always in float64.
        device: "cpu", "gpu", or one such as "gpu:1". By default all of JAX's first choice.
        client: A `dask.distributed.Client`, whose workers then run the trials.
        checkpoint: A file that is kept up to date, and from which the same call goes on.
        progress: Is called with the number of trials done, and the number of all.

    Returns:
        The bias, covariance and quantiles of the errors, beside the covariance of the theory.

    Raises:
        CloudregError: A shape or an option is wrong, the checkpoint is another study's, or the
            cluster failed.

    Examples:
        >>> import cloudreg
        >>> targets = [[10, 0, 1], [0, 12, 3], [-9, 1, 0], [2, -8, 5]]
        >>> study = cloudreg.simulate(targets, sigma=0.001)
        >>> print(f"{study.coverage:.2f}")
        0.95
    """
    whole = isinstance(trials, int | np.integer) or (
        isinstance(trials, float) and trials.is_integer()
    )
    if not whole or not 1 <= trials <= 2**TRIAL_BITS:
        raise CloudregError(
            f"trials must be a whole number from 1 to 2^{TRIAL_BITS}; got {trials!r}"
        )
    if client is None:
        found = devices_named(device)
        device = device or _named_like(found)
    else:
        check_cluster(client)
    given = {"estimator": estimator, "source_noise": source_noise, "target_noise": target_noise}
    functions = {name: value for name, value in given.items() if callable(value)}
    stated: Any = {name: value for name, value in given.items() if value and not callable(value)}
    noises = {
        "source": [Noise(sigma=source_sigma), stated.get("source_noise", Noise())],
        "target": [Noise(sigma=sigma), stated.get("target_noise", Noise())],
    }
    numbers = {"loss_scale": loss_scale, "threshold": threshold}
    options = {name: value for name, value in numbers.items() if value is not None}
    chosen = Estimator("function" if callable(estimator) else estimator, model, method, scale, loss)
    design = make_design(
        points, weights, at, transform, noises, chosen, options, seed, dtype, functions
    )
    check_count("keep", keep, 0, _MOST_KEPT // design.size)
    path = None if checkpoint is None else Path(checkpoint)
    return study_of(
        _run(design, int(trials), keep, device, client, path, progress or (lambda *_: None))
    )


def _named_like(devices: list[Any]) -> str:
    """A name for the devices, since other threads do not see the caller's default device."""
    return device_name(devices[0]) if len(devices) == 1 else devices[0].platform


def _run(
    design: Design,
    trials: int,
    keep: int,
    device: str | None,
    client: Any,
    checkpoint: Path | None,
    progress: Callable[[int, int], None],
) -> Record:
    kept = _resumed(checkpoint, design, trials) or _begun(design, device, client)
    gauges = [
        tuple(
            theory.gauge(cov[i])._replace(widths=w[i])
            for cov, w in zip(kept.predicted, kept.widths)
        )
        for i in range(design.size)
    ]
    job = Job(design, gauges, device)
    size = workers.block_size(job, client)
    tallies = workers.results(run_block, job, workers.blocks_of(kept.trials, trials, size), client)
    saved, due = kept, time.monotonic() + _CHECKPOINT_SECONDS
    try:
        progress(kept.trials, trials)
        with contextlib.closing(tallies):
            for tally in tallies:
                total = jax.tree.map(np.add, kept.tally, tally) if kept.trials else tally
                kept = replace(kept, trials=min(kept.trials + size, trials), tally=total)
                if checkpoint and (began := time.monotonic()) >= due:
                    study_of(kept).save(checkpoint)
                    wait = max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
                    saved, due = kept, began + wait
                progress(kept.trials, trials)
        if (count := min(keep, trials)) not in (0, kept.samples.shape[1]):
            kept = replace(kept, samples=_samples(job, count, client)[0])
    finally:
        if checkpoint and kept is not saved:
            study_of(kept).save(checkpoint)
    return kept


def _begun(design: Design, device: str | None, client: Any) -> Record:
    each = [theory.predict(design, index) for index in range(design.size)]
    predicted = theory.Prediction(*map(np.stack, zip(*each)))
    widths = theory.gauge(predicted.parameters).widths, theory.gauge(predicted.points).widths
    if design.unpredicted:
        parameters, points = _samples(Job(design, [], device), _PILOT, client)
        widths = theory.widths_from(parameters), theory.widths_from(points.swapaxes(1, 2))
    none = np.empty((design.size, 0, predicted.parameters.shape[-1]))
    return Record(design, predicted, widths, 0, None, none)  # type: ignore[arg-type]


def _samples(job: Job, count: int, client: Any) -> list[np.ndarray]:
    blocks = workers.blocks_of(0, count, workers.block_size(job, client))
    return [np.concatenate(x, 1) for x in zip(*workers.results(sample_block, job, blocks, client))]


def _resumed(checkpoint: Path | None, design: Design, trials: int) -> Record | None:
    if checkpoint is None:
        return None
    study_file(checkpoint, Gate([], overwrite=True))  # one that is there is read, not replaced
    if not checkpoint.exists():
        return None
    kept = record.read(checkpoint)
    if not kept.design.same_as(design):
        raise CloudregError(
            f"{checkpoint}: is the checkpoint of another study, with other points, noise, "
            "estimator or seed; choose another file"
        )
    if kept.trials > trials:
        raise CloudregError(f"{checkpoint}: already holds {kept.trials:,} trials, not {trials:,}")
    return kept
