"""A GPU's memory, which other processes may need or have taken. JAX is not imported for this."""

import os
import re

FULL = (
    "the device has too little free memory, or cannot be opened; close other programs that use "
    "it, or set JAX_PLATFORMS=cpu to do without the GPU"
)
_SIGNS = "RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED|Unable to initialize backend 'cuda'"


def share() -> None:
    """Let JAX take memory as it needs it, and not 75% of the card. Call it before JAX computes."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def is_full(error: Exception) -> bool:
    """Whether that is the cause. XLA and CUDA's libraries say so in words, not by a type."""
    return bool(re.search(_SIGNS, str(error)))
