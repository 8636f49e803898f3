"""One BLAS thread for each job, while jobs run side by side.

After a product, the threads of OpenBLAS spin on the cores that the other jobs need.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so the last block to end lifts it.
_lock, _limit, _blocks = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded() -> Iterator[None]:
    global _blocks
    with _lock:
        if not _blocks:
            _limit.enter_context(_libraries().limit(limits=1))
        _blocks += 1
    try:
        yield
    finally:
        with _lock:
            _blocks -= 1
            if not _blocks:
                _limit.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
