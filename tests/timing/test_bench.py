"""`cloudreg bench`."""

import json
from contextlib import nullcontext
from pathlib import Path

import jax
import pytest

from cloudreg.timing.contests import Shape
from cloudreg.timing.tasks import TASKS
from cloudreg.workflows import benchmarking, timed_survey


def test_bench_gives_a_table_json_and_a_plot(cli):
    options = "--only fit --batch 64 --dtype float64 --repeats 1 --device cpu -o b"
    run = cli("bench", *options.split())
    (row,) = json.loads(Path("b/bench.json").read_text())["results"]
    assert run.status == 0 and "NumPy" in run.out and Path("b/bench.png").stat().st_size > 1000
    assert row["error"] == pytest.approx(row["numpy_error"]) and 0.003 < row["error"] < 0.02
    assert row["peers"]["SVD"]["error"] == pytest.approx(row["error"])
    assert row["peers"]["copy"]["per_second"] > 0 and row["peak_bytes"] >= 64 * 8 * (48 + 13)
    assert "over SVD" in Path("b/bench.html").read_text()
    assert cli("bench", "--device", "gpu:99").status == 2
    assert jax.config.jax_enable_compilation_cache  # as it was before


def test_bench_varies_the_points_and_the_wrong_matches(cli, monkeypatch):
    monkeypatch.setattr(benchmarking, "compiling_anew", nullcontext)
    task = TASKS["ransac"]._replace(shapes=(Shape(20, 0.25), Shape(40, 0.6)), batches=(16,))
    monkeypatch.setitem(TASKS, "ransac", task)
    options = "--only ransac --dtype float64 --repeats 1 --device cpu --json"
    rows = json.loads(cli("bench", *options.split()).out)["results"]
    assert [(x["points"], x["wrong"], x["batch"]) for x in rows] == [(20, 0.25, 16), (40, 0.6, 8)]
    assert all(max(x["error"], x["numpy_error"]) < 0.01 for x in rows)


def test_bench_times_the_clouds_kernels_and_the_shapes_that_are_asked_for(cli, monkeypatch):
    monkeypatch.setattr(benchmarking, "compiling_anew", nullcontext)
    options = "--only nearest --only normals --only icp --only ransac --points 200 --wrong 0.3 "
    options += "--batch 8 --dtype float32 --repeats 1 --device cpu --json -o b"
    rows = json.loads(cli("bench", *options.split()).out)["results"]
    assert [(x["points"], x["wrong"]) for x in rows] == [(200, 0)] * 3 + [(200, 0.3)]
    assert all(x["error"] == pytest.approx(x["numpy_error"], rel=1e-3) for x in rows[:2])
    assert max(rows[2]["error"], rows[2]["numpy_error"]) < 0.02


def test_bench_prints_the_json_that_it_saves(cli):
    options = "--only fit --batch 64 --dtype float64 --repeats 1 --device cpu --json --output b"
    assert cli("bench", *options.split()).out == Path("b/bench.json").read_text()


def test_bench_times_a_survey_against_its_truth(cli, monkeypatch):
    monkeypatch.setattr(benchmarking, "compiling_anew", nullcontext)  # keeps the tests' cache
    monkeypatch.setattr(timed_survey, "ROOMS", 1)
    monkeypatch.setattr(timed_survey, "STEP", 0.6)
    run = cli("bench", "--only", "survey", "--repeats", "1", "-o", "b")
    saved = json.loads(Path("b/bench.json").read_text())
    (row,) = saved["surveys"]
    assert run.status == 0 and "3 of 3" in run.out and not saved["results"]
    assert 0 < row["error"] < 0.002 and row["seconds"] > row["read_seconds"] > 0
