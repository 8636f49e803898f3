"""What a job does to the worker that runs it."""

import subprocess
import sys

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
