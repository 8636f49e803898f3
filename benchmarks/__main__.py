"""Print the benchmark tables as Markdown."""

import argparse
import importlib
import platform
from importlib.metadata import version

import jax

from cloudreg_kernels.core.batching import cores

SUITES = (
    "fit",
    "ransac",
    "survey",
    "clouds",
    "matches",
    "devices",
    "start",
    "solvers",
    "conformal",
    "methods",
    "montecarlo",
    "networks",
    "apply",
    "export",
    "sites",
    "pairs",
    "calibration",
    "draws",
    "buildings",
    "reading",
    "scale",
    "cluster",
    "targets",
    "control",
    "scanner",
    "edits",
    "precision",
    "sectors",
    "large",
)
PACKAGES = ("jax", "numpy", "torch", "roma", "pycolmap", "open3d", "kiss-matcher", "small-gicp")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--repeats", type=int, default=5, help="timed rounds (default 5)")
    parser.add_argument("--reference", default="../shared", help="the folder of real scans")
    parser.add_argument("--seed", type=int, default=0, help="of the registration suites")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")

    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(f"{p} {version(p)}" for p in PACKAGES)
    print(f"{platform.machine()}, {cores()} cores, JAX on {jax.default_backend()}; {packages}")
    for name in options.suites or SUITES[:3]:
        importlib.import_module(f"benchmarks.{name}").run(options)


if __name__ == "__main__":
    main()
