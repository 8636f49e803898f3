"""A workflow writes what its command writes, prints nothing, and returns the result."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose

import cloudreg
from cloudreg import CloudregError, workflows
from cloudreg.cli.app import app
from tests.support import moved, write_las, write_list, yard_scans, yaw_matrix

POINTS = np.random.default_rng(0).uniform(-20, 20, (8, 3))
TRUTH = yaw_matrix(40, (100, 200, 10))


@pytest.fixture
def lists(cli, rng):
    return write_list("a.csv", POINTS), write_list("b.csv", rng.normal(moved(TRUTH, POINTS), 0.001))


def results_in(folder):
    return {x for x in Path(folder).rglob("*") if x.is_file() and x.parent.name != ".cloudreg"}


def contents(folder):
    return {path.name: path.read_bytes() for path in results_in(folder)}


@pytest.mark.parametrize("name", ["register", "adjust", "fit", "apply"])
def test_it_takes_the_commands_arguments_in_order_and_its_options_as_keywords(name):
    command = typer.main.get_command(app).commands[name]
    given = inspect.signature(getattr(workflows, name)).parameters
    arguments = [p.name for p in command.params if p.param_type_name == "argument"]
    options = {p.opts[0][2:].replace("-", "_") for p in command.params if p.name not in arguments}
    assert [key for key, p in given.items() if p.kind != p.KEYWORD_ONLY] == arguments
    assert options - {"json"} <= given.keys()


def test_fit(lists, cli, capsys):
    found = workflows.fit(*lists, output="ours/t.json", sigma=[0.001, 0.001, 0.002], check="T1")
    assert capsys.readouterr() == ("", "")
    cli("fit", *lists, "-o", "theirs/t.json", "--sigma", "0.001,0.001,0.002", "--check", "T1")
    assert contents("ours") == contents("theirs") == {"t.json": found.json.encode()}
    assert isinstance(found, cloudreg.geodesy.ControlFit) and list(found.checks) == ["T1"]
    assert_allclose(found.helmerts[0].matrix, TRUTH, rtol=0, atol=0.002)


def test_adjust(lists, cli):
    network = workflows.adjust(Path(lists[0]), output="ours", control=lists[1], sigma=0.001)
    cli("adjust", lists[0], "-o", "theirs", "--control", lists[1], "--sigma", "0.001")
    assert contents("ours") == contents("theirs")
    assert_allclose(network.stations[0].transform.matrix, TRUTH, rtol=0, atol=0.002)


def test_apply(lists):
    np.savetxt("m.txt", TRUTH)
    written = workflows.apply(Path("m.txt"), lists[1], "back.csv", inverse=True)
    assert_allclose(cloudreg.read(written.path).points, POINTS, rtol=0, atol=0.005)


def test_register_returns_a_survey_that_says_what_is_not_placed(cli, rng, capsys):
    clouds, poses = yard_scans(2)
    for number, points in enumerate([*clouds, rng.normal(size=(5000, 3))]):
        write_las(f"s{number}.laz", points)
    survey = workflows.register(sorted(Path().glob("s*.laz")), output="ours")
    assert capsys.readouterr() == ("", "")
    assert isinstance(survey, cloudreg.Survey) and not survey.trusted
    assert [station.placed for station in survey.stations] == [True, True, False]
    assert_allclose(
        survey.stations[1].transform.matrix, np.linalg.solve(*poses), rtol=0, atol=0.002
    )
    assert {*survey.paths, *survey.tables} == results_in("ours")

    assert cli("register", "s0.laz", "s1.laz", "s2.laz", "-o", "theirs").status == 3
    assert contents("ours") == contents("theirs")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: workflows.fit(a, POINTS), "target must be a path; got ndarray"),
        (
            lambda a, b: workflows.fit(a, b, sigma=[1, 2], output="out/t.json"),
            "one number or three",
        ),
        (
            lambda a, b: workflows.adjust([a, 7], output="out"),
            "each of observations must be a path",
        ),
        (lambda a, b: workflows.register([a, b], output="out", check="A"), "needs --control"),
        (lambda a, b: workflows.apply("+proj=helmert +x=1", a, a), "input"),
        (lambda a, b: workflows.fit(a, write_list("c.csv", POINTS[:2])), "no reliable fit"),
    ],
)
def test_bad_input_raises_and_writes_nothing(call, message, lists):
    with pytest.raises(CloudregError, match=message):
        call(*lists)
    assert not Path("out").exists()
