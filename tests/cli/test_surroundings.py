"""The program and its machine: the display, the card, the cache, and Typer's version."""

import os
import sys
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.models import OptionInfo

from cloudreg.cli.app import app
from cloudreg.cli.cache import keep_compiled_kernels
from cloudreg.report.viewer import clouds_to_show
from tests.support import UTM, write_las

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="tests Linux's conventions")


@pytest.mark.parametrize("stale", ["", "no display of this name"])
def test_view_says_that_there_is_no_display(stale, cli, monkeypatch, rng):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.setenv(name, stale)
    run = cli("view", write_las("a.laz", rng.normal(size=(9, 3))))
    assert (run.status, run.err.count("\n")) == (2, 1) and "no display" in run.err


def test_the_viewer_gets_clouds_that_float32_can_hold_apart(tmp_path, rng):
    points = rng.normal(size=(99, 3)) + UTM
    paths = [write_las(tmp_path / f"{k}.las", points + 0.01 * k) for k in range(2)]
    first, second = (cloud.astype(np.float32) for cloud in clouds_to_show(paths))
    assert_allclose(second - first, 0.01, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["new", "open to others", "a link", "a file"])
def test_the_cache_is_used_only_if_it_is_private(kind, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    folder = Path(tmp_path, "cloudreg")
    if kind == "open to others":
        folder.mkdir()
        folder.chmod(0o777)
    elif kind == "a link":
        folder.symlink_to(tmp_path)
    elif kind == "a file":
        folder.touch()
    keep_compiled_kernels()
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == (str(folder) if kind == "new" else None)
    assert kind != "new" or folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    "words",
    [
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1.00GiB.",
        "Unable to initialize backend 'cuda': INTERNAL: no supported devices found",
    ],
)
def test_a_full_card_gets_one_line(words, cli, monkeypatch):
    def full(**_):
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        raise RuntimeError(words)

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr("cloudreg.workflows.benchmarking.bench", full)
    run = cli("bench")
    assert (run.status, run.err.count("\n")) == (1, 1) and "too little free memory" in run.err


def test_no_option_leaves_it_to_typer_whether_its_metavar_names_it():
    """Typer 0.27 would spell `--sigma SIGMA` as `--SIGMA`."""
    for command in app.registered_commands:
        for name, hint in get_type_hints(command.callback, include_extras=True).items():
            for option in getattr(hint, "__metadata__", ()):
                if isinstance(option, OptionInfo) and str(option.metavar).lower() == name:
                    assert option.default == f"--{name}"
