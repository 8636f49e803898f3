"""`make gpu`, with a CPU standing in for the card."""

import json

import jax
import pytest

import cloudreg_kernels
from benchmarks import gpu
from cloudreg_kernels.icp import estimate
from tests.support import ROOT, python


def test_each_step_writes_what_it_found_into_one_folder(tmp_path, monkeypatch):
    monkeypatch.delitem(gpu._WITHIN, "float64")  # which would double the compiling
    options = "--device cpu --only fit --batch 64"
    assert gpu.main(["-o", str(tmp_path), *options.split()]) == 0
    _, *lines = (tmp_path / "summary.txt").read_text().splitlines()
    assert {tuple(line.split(": ")[:2]) for line in lines} == {("ok", x) for x in gpu.STEPS}
    assert (tmp_path / "demo/out/report.html").exists()
    assert json.loads((tmp_path / "bench/bench.json").read_text())["format"] == "cloudreg-bench"


def test_a_wrong_kernel_fails_it(tmp_path, monkeypatch, capsys):
    fit = cloudreg_kernels.fit
    for name in ("fit", "refine", "ransac", "fit_conformal"):
        monkeypatch.setattr(cloudreg_kernels, name, lambda x, y, **_: fit(x, 1.001 * y))
    monkeypatch.setattr(estimate, "icp", lambda x, y: fit(x, 1.001 * y))
    assert gpu.main(["kernels", "-o", str(tmp_path), "--device", "cpu"]) == 1
    assert "ok:" not in capsys.readouterr().out


def test_a_step_that_lacks_a_package_names_it(tmp_path):
    arguments = ["demo", "-o", str(tmp_path), "--device", "cpu"]
    code = "import sys; sys.modules['laspy'] = None; from benchmarks import gpu; "
    run = python(code + f"sys.exit(gpu.main({arguments}))", cwd=ROOT)
    assert run.returncode == 0 and "skipped: demo: it needs laspy" in run.stdout


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_with_no_card_it_says_so(tmp_path, capsys):
    assert gpu.main(["-o", str(tmp_path / "out")]) == 2
    assert "no GPU" in capsys.readouterr().out and not (tmp_path / "out").exists()
