"""The time and the peak memory of Python code, in a process of its own. For Linux only."""

import subprocess
import sys
import time
from typing import NamedTuple

COMMAND = "from cloudreg.cli.app import main; main()"
# The process reports for itself, since its `ru_maxrss` starts from the peak of its parent.
_PRINT_PEAK = """
import atexit, re, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


class Finished(NamedTuple):
    status: int
    seconds: float
    gigabytes: float
    printed: list[str]  # the lines of its standard output


def measured(code: str, *arguments: object) -> Finished:
    """Run the code, which must end with exit status 0, or with the 3 of a result in doubt."""
    command = [sys.executable, "-c", _PRINT_PEAK + code, *map(str, arguments)]
    start = time.perf_counter()
    child = subprocess.run(command, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - start
    if child.returncode not in (0, 3):
        raise RuntimeError(f"exit status {child.returncode}: {child.stderr}")
    *printed, kibibytes = child.stdout.splitlines()
    return Finished(child.returncode, seconds, int(kibibytes) * 1024 / 1e9, printed)
