"""A GPU's memory, which other processes may need or have taken. JAX is not imported for this."""

import os
import re

FULL = (
    "the device has too little free memory; close other programs that use it, or set "
    "JAX_PLATFORMS=cpu to do without the GPU"
)


def share() -> None:
    """Let JAX take memory as it needs it, and not 75% of the card. Call it before JAX computes."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def is_full(error: Exception) -> bool:
    """Whether that is the cause. XLA and CUDA's libraries say so in words, not by a type."""
    return bool(re.search("RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED", str(error)))
