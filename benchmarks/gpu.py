"""Does cloudreg work on this machine's GPU? The kernels, the demo and the benchmark, in a folder.

It installs nothing. A step that lacks a package is skipped, and names it.
"""

import argparse
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

from cloudreg.batch import cards

Findings = Iterator[tuple[str, bool]]  # a line of the summary, and whether it is as it should be

_WITHIN = {"float32": 2e-4, "float64": 1e-9}  # in a cube of 10
_SURVEY_WITHIN = 0.001  # metres


def kernels(_: argparse.Namespace) -> Findings:
    import cloudreg_kernels as ours
    from cloudreg.timing import clouds
    from cloudreg.timing.baselines import svd_fit
    from cloudreg_kernels.icp.estimate import icp

    rng = np.random.default_rng(0)
    x = rng.uniform(-5, 5, (500, 64, 3))
    exact = 1.5 * x[..., [1, 2, 0]] + rng.uniform(-5, 5, (500, 1, 3))
    noisy, wrong = exact + rng.normal(0, 0.01, x.shape), exact.copy()
    wrong[:, ::4] = rng.uniform(20, 30, (500, 16, 3))
    few, best = svd_fit(x[:, :8], noisy[:, :8]).apply(x[:, :8]), svd_fit(x, noisy).apply(x)
    matched = {
        "fit, 8 points": (ours.fit, noisy[:, :8], few),
        "fit, 64 points": (ours.fit, noisy, best),
        "refine": (ours.refine, noisy, best),
        "ransac": (partial(ours.ransac, threshold=0.05), wrong, exact),
        "fit_conformal": (ours.fit_conformal, exact, exact),
    }
    ground = clouds.ground(rng, 8, 1000)[0]
    cases = {name: (x[:, : case[1].shape[1]], *case) for name, case in matched.items()}
    cases["icp"] = ground, icp, ground + 0.1, ground + 0.1
    for dtype, within in _WITHIN.items():
        for name, (x, solver, y, expected) in cases.items():
            with jax.enable_x64(dtype == "float64"):
                source, target = (jax.numpy.asarray(a, dtype) for a in (x, y))
                found = np.asarray(solver(source, target).transform.apply(source))
            error = np.abs(found - expected).max()
            yield f"{name}, {dtype}: off by at most {error:.1e}", error < within


def demo(options: argparse.Namespace) -> Findings:
    from cloudreg.workflows import demonstrating

    files, survey, errors, _ = demonstrating.demo(options.output / "demo")
    yield f"{len(errors) + 1} of {len(files)} stations are placed", survey.trusted
    for one in errors:
        yield f"{one.file.name} is {one.shift * 1e3:.3f} mm off", one.shift < _SURVEY_WITHIN


def bench(options: argparse.Namespace) -> Findings:
    from cloudreg.workflows import benchmarking

    sizes = {"only": options.only, "batch": options.batch, "dtype": [], "repeats": 2}
    rows, surveys, *_ = benchmarking.bench(
        output=options.output / "bench",
        device=options.device,
        progress=lambda *_: None,
        overwrite=False,
        **sizes,
    )
    for one in surveys:
        line = f"a survey took {one.seconds:.1f} s, and is {one.error * 1e3:.2f} mm off"
        yield line, one.placed == one.stations and one.error < _SURVEY_WITHIN
    for row in rows:
        speed = f"{row.per_second / row.numpy_per_second:.1f} times NumPy"
        line = f"{row.task}, {row.dtype}, {row.batch:,} of {row.points} points: {speed}"
        yield line, bool(np.isfinite(row.error))


STEPS: dict[str, Callable[[argparse.Namespace], Findings]] = {
    step.__name__: step for step in (kernels, demo, bench)
}


def summary(options: argparse.Namespace) -> Findings:
    for name in options.steps or STEPS:
        try:
            for line, is_right in STEPS[name](options):
                yield f"{'ok' if is_right else 'FAILED'}: {name}: {line}", is_right
        except ModuleNotFoundError as error:
            yield f"skipped: {name}: it needs {error.name}", True
        except Exception:  # the other steps may still tell something
            yield f"FAILED: {name}: {traceback.format_exc()}", False


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"any of {', '.join(STEPS)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/gpu"))
    parser.add_argument("--device", choices=("gpu", "cpu"), default="gpu")
    parser.add_argument("--only", nargs="+", default=[], help="tasks of the benchmark")
    parser.add_argument("--batch", nargs="+", type=int, default=[65536], help="its sizes")
    options = parser.parse_args(arguments)
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(unknown)}")
    cards.share()
    try:
        device = jax.local_devices(backend=options.device)[0]
    except RuntimeError:
        print("JAX sees no GPU here. An NVIDIA card needs its driver, and the extra `cuda`.")
        return 2
    options.output.mkdir(parents=True, exist_ok=True)
    failures, path = 0, options.output / "summary.txt"
    with jax.default_device(device), path.open("w", encoding="utf-8") as sink:
        print(f"{device.device_kind}, with JAX {jax.__version__}", file=sink)
        for line, is_right in summary(options):
            failures += not is_right
            for stream in (sink, sys.stdout):
                print(line, file=stream, flush=True)
    print(f"wrote {path}")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
