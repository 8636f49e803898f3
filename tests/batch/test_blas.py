"""The limit on BLAS's threads, which is the whole process's."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cloudreg.batch import blas


def threads():
    return {x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"]}


def test_the_callers_threads_come_back_when_the_last_of_two_overlapping_surveys_ends():
    if not threads():
        pytest.skip("NumPy's BLAS has no threads that can be set")
    with threadpool_limits(2, "blas"):
        first, second = blas.single_threaded(), blas.single_threaded()
        for block in (first, second):
            block.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
