"""The float64 similarity fit, beside batched SVDs in NumPy, JAX and RoMa."""

from argparse import Namespace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import roma
import torch

import cloudreg
from benchmarks.tables import table
from cloudreg.timing.baselines import svd_fit
from cloudreg.timing.tasks import planted
from cloudreg.timing.timing import alternate

SIZES = ((3, 200_000), (8, 200_000), (64, 40_000), (1024, 4_000))
PEERS = ("NumPy", "JAX", "RoMa")


def row(n: int, batch: int, repeats: int) -> list[str]:
    host = planted(np.random.default_rng(0), batch, n)[:2]
    device, tensors = [*map(jnp.asarray, host)], [*map(torch.from_numpy, host)]
    ours = jax.jit(lambda x, y: cloudreg.fit(x, y).transform)
    theirs = jax.jit(partial(svd_fit, xp=jnp))
    one_pass = jax.jit(lambda x, y: (x * y).sum((1, 2)))
    calls = {
        "NumPy": lambda: svd_fit(*host),
        "JAX": lambda: jax.block_until_ready(theirs(*device)),
        "RoMa": lambda: roma.rigid_points_registration(*tensors, compute_scaling=True),
        "jit": lambda: jax.block_until_ready(ours(*device)),
        "host": lambda: cloudreg.fit(*host).transform,
        "one pass": lambda: jax.block_until_ready(one_pass(*device)),
    }
    timings = alternate(calls, repeats)
    fastest = min(timings[name].seconds for name in PEERS)
    lapack = timings["NumPy"].result.rotation
    gap = max(np.abs(timings[name].result.rotation - lapack).max() for name in ("jit", "host"))
    return [
        f"{n:,}",
        f"{batch:,}",
        *(f"{timing.seconds / batch * 1e9:,.0f}" for timing in timings.values()),
        *(f"**{fastest / timings[name].seconds:.1f}**" for name in ("jit", "host")),
        f"{timings['jit'].seconds / timings['one pass'].seconds:.2f}",
        f"{gap:.0e}",
        f"{timings['jit'].compiling:.1f} s",
    ]


def alone(repeats: int) -> list[str]:
    source, target, _ = planted(np.random.default_rng(0), 1, 100)
    calls = {
        "NumPy": partial(svd_fit, source, target),
        "ours": partial(cloudreg.fit, source[0], target[0]),
    }
    theirs, ours = (own.seconds for own in alternate(calls, repeats, least=0.05).values())
    return [f"{theirs * 1e6:.0f}", f"{ours * 1e6:.0f}", f"**{theirs / ours:.2f}**"]


def run(options: Namespace) -> None:
    header = ["Points", "Batch", *PEERS, "Ours, `jit`", "Ours, NumPy", "One pass"]
    header += ["Ratio, `jit`", "Ratio, NumPy", "`jit` over one pass"]
    header += ["Rotation against LAPACK", "Compiling"]
    rows = (row(n, batch, options.repeats) for n, batch in SIZES)
    table("fit: nanoseconds a problem", header, rows)
    table(
        "one fit of 100 points: microseconds", ["NumPy", "Ours", "Ratio"], [alone(options.repeats)]
    )
