"""The float64 similarity fit, beside batched SVDs in NumPy, JAX and RoMa."""

from argparse import Namespace
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import roma
import torch

import cloudreg
from benchmarks.measure import alternate, planted, table

SIZES = ((3, 200_000), (8, 200_000), (64, 40_000), (1024, 4_000))
PEERS = ("NumPy", "JAX", "RoMa")


def svd_fit(xp: ModuleType, source: Any, target: Any) -> tuple[Any, Any, Any]:
    """Umeyama's rotation, translation and scale, as a user would write them."""
    source_mean, target_mean = source.mean(1), target.mean(1)
    x, y = source - source_mean[:, None], target - target_mean[:, None]
    u, values, vt = xp.linalg.svd(y.mT @ x)
    signs = xp.where(xp.arange(3) == 2, xp.sign(xp.linalg.det(u @ vt))[:, None], 1.0)
    rotation = (u * signs[:, None]) @ vt
    scale = (values * signs).sum(1) / xp.einsum("bij,bij->b", x, x)
    shift = target_mean - scale[:, None] * (rotation @ source_mean[..., None])[..., 0]
    return rotation, shift, scale


def row(n: int, batch: int, repeats: int) -> list[str]:
    host = planted(np.random.default_rng(0), batch, n)[:2]
    device, tensors = [*map(jnp.asarray, host)], [*map(torch.from_numpy, host)]
    ours = jax.jit(lambda x, y: cloudreg.fit(x, y).transform)
    theirs = jax.jit(partial(svd_fit, jnp))
    calls = {
        "NumPy": lambda: svd_fit(np, *host),
        "JAX": lambda: jax.block_until_ready(theirs(*device)),
        "RoMa": lambda: roma.rigid_points_registration(*tensors, compute_scaling=True),
        "jit": lambda: jax.block_until_ready(ours(*device)),
        "host": lambda: cloudreg.fit(*host).transform,
    }
    timings = alternate(calls, repeats)
    fastest = min(timings[name].seconds for name in PEERS)
    lapack = timings["NumPy"].result[0]
    gap = max(np.abs(timings[name].result.rotation - lapack).max() for name in ("jit", "host"))
    return [
        f"{n:,}",
        f"{batch:,}",
        *(f"{timing.seconds / batch * 1e9:,.0f}" for timing in timings.values()),
        *(f"**{fastest / timings[name].seconds:.1f}**" for name in ("jit", "host")),
        f"{gap:.0e}",
        f"{timings['jit'].compiling:.1f} s",
    ]


def run(options: Namespace) -> None:
    header = ["Points", "Batch", *PEERS, "Ours, `jit`", "Ours, NumPy", "Ratio, `jit`"]
    header += ["Ratio, NumPy", "Rotation against LAPACK", "Compiling"]
    rows = (row(n, batch, options.repeats) for n, batch in SIZES)
    table("fit: nanoseconds a problem", header, rows)
