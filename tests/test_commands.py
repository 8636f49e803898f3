"""The commands in the manual run as they stand, on simulated files of the names that they use."""

import re
import shlex
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from cloudreg.simulation.sites.demo import write_stations
from cloudreg.timing.tasks import TASKS
from cloudreg.workflows import benchmarking, timed_survey
from tests.support import RELEASED, ROOT, UTM, moved, write_las, write_list, yard_scans, yaw_matrix

COMMANDS = [
    line
    for page in sorted(ROOT.glob("docs/*.md"))
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    for line in block.splitlines()
    if line.startswith("cloudreg ")
]


def expanded(words):
    return [
        name for word in words for name in (sorted(Path().glob(word)) if "*" in word else [word])
    ]


def write_inputs(command, cli, rng):
    places = rng.uniform(-12, 12, (8, 3)) * [1, 1, 0.3]
    write_list("control.csv", moved(yaw_matrix(40, UTM), places))
    for name in ("local.csv", "strip.csv", "targets.csv"):
        write_list(name, rng.normal(places, 0.0005))
    if command in ("register", "adjust", "targets"):
        clouds, poses = yard_scans(2)
        seen = [moved(np.linalg.inv(pose), places) for pose in poses]
        write_list("targets.csv", rng.normal(seen, 0.0005), ["s0", "s1"])
        for index, cloud in enumerate(clouds):
            write_las(f"s{index}.laz", cloud)
    if command == "apply":
        shutil.copy(RELEASED / "transform.json", ".")
        shutil.copytree(RELEASED, "out")
        np.savetxt("matrix.txt", yaw_matrix(10))
        write_las("scan.laz", places)
        for pair in (("scan.laz", "s1.e57"), ("scan.laz", "in.pcd"), ("local.csv", "points.xlsx")):
            assert cli("apply", "matrix.txt", *pair).status == 0


def test_the_tutorial_runs_from_top_to_bottom(cli):
    write_stations(Path("demo"))
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for line in re.findall(r"^\$ cloudreg (.*)", page, re.M):
        run = cli(*expanded(shlex.split(line)))
        assert run.status == 0, run.err
    assert {"report.html", "poses.json", "yard.laz"} <= {p.name for p in Path("out").iterdir()}
    assert Path("s1.e57").is_file()
    assert {"yard.laz", "stations.e57", "plan.pgw"} <= {p.name for p in Path("delivery").iterdir()}


@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_succeeds_and_writes_its_output(line, cli, rng, monkeypatch):
    words = shlex.split(line, comments=True)[1:]
    if words[0] == "bench":  # every task, but small, in one precision, and with the tests' cache
        for name, task in TASKS.items():
            monkeypatch.setitem(TASKS, name, task._replace(shapes=task.shapes[:1], batches=(100,)))
        monkeypatch.setattr(benchmarking, "_DTYPES", ["float32"])
        monkeypatch.setattr(benchmarking, "compiling_anew", nullcontext)
        monkeypatch.setattr(timed_survey, "ROOMS", 1)
        monkeypatch.setattr(timed_survey, "STEP", 0.6)
    write_inputs(words[0], cli, rng)
    output = Path(words[words.index("-o") + 1 if "-o" in words else 3])
    assert not output.exists()
    run = cli(*expanded(words))
    assert run.status == 0, run.err
    assert output.exists()
