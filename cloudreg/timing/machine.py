"""What a benchmark records of the machine that it ran on."""

import platform
from dataclasses import dataclass

import jax
import numpy as np
from cpuinfo import get_cpu_info

from cloudreg.version import __version__
from cloudreg_kernels.core.batching import cores


@dataclass(frozen=True)
class Machine:
    jax: str
    cores: int
    processor: str
    numpy: str
    python: str
    cloudreg: str

    @classmethod
    def here(cls) -> "Machine":
        processor = get_cpu_info().get("brand_raw", platform.machine())
        versions = np.__version__, platform.python_version(), __version__
        return cls(jax.__version__, cores(), processor, *versions)
