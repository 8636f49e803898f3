"""What a cluster must have, and what a job does to the worker that runs it."""

import subprocess
import sys
import threading

import pytest
from distributed import Client, LocalCluster

import cloudreg
from cloudreg import CloudregError
from cloudreg.batch import cluster

# As Dask profiles, while a thread starts at the worst moment: amid a collection inside that call.
PROFILED = """
import gc, sys, threading
from types import SimpleNamespace
from cloudreg.batch import cluster

def start_a_thread(phase, _):
    if phase == "start":
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()

def job():
    ended = threading.Event()
    for _ in range(20):
        threading.Thread(target=ended.wait).start()
    gc.callbacks.append(start_a_thread)
    gc.collect()
    gc.set_threshold(15)
    frames = sys._current_frames()
    gc.callbacks.clear()
    ended.set()
    return len(frames) > 20 and gc.isenabled()

print(cluster.submit(SimpleNamespace(submit=lambda task, *given, pure: task(*given)), job))
"""


def test_profiling_does_not_hang_a_worker_whose_job_starts_threads():
    run = subprocess.run([sys.executable, "-c", PROFILED], capture_output=True, timeout=60)
    assert run.stdout.split() == [b"True"], run.stderr


def test_a_cluster_says_that_it_has_no_worker_and_refuses_another_version(caplog, monkeypatch):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **local, **quiet) as own,
        Client(own) as client,
    ):
        late = threading.Timer(1, own.scale, [1])
        late.start()
        cluster.check_cluster(client)
        assert "no worker yet" in caplog.text
        monkeypatch.setattr(cluster, "__version__", "9.9")
        with pytest.raises(CloudregError, match=f"has the version {cloudreg.__version__} on"):
            cluster.check_cluster(client)
