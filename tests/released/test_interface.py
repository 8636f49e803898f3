"""What a release offered keeps working: its names, arguments, results, commands and flags."""

import json

import pytest

from tests.released.interface import command_interface, python_interface
from tests.support import RELEASED


@pytest.fixture(
    params=sorted(RELEASED.parent.glob("*/interface.json")), ids=lambda p: p.parent.name
)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def accepts_the_same_calls(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    before, now = ({name: default for name, _, default in each} for each in (old, new))
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(name in now and default in (None, now[name]) for name, default in before.items())
        and all(default is not None for name, default in now.items() if name not in before)
    )


def test_every_name_is_still_there_and_takes_the_same_arguments(released):
    today = python_interface()
    assert len(released["python"]) > 300
    assert released["python"].keys() - today.keys() == set()
    called = {name: old for name, old in released["python"].items() if old is not None}
    assert [n for n, old in called.items() if not accepts_the_same_calls(old, today[n])] == []


def test_every_command_keeps_its_arguments_flags_and_defaults(released):
    today, old = command_interface(), released["commands"]
    assert {name: today.get(name) for name in old} == old
    commands = {name.split()[0] for name in old}
    added = {
        name: x for name, x in today.items() if name not in old and name.split()[0] in commands
    }
    assert [name for name, (_, _, required, _) in added.items() if required] == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]], True),
        ([["a", "POSITIONAL_OR_KEYWORD", "0"], ["b", "POSITIONAL_OR_KEYWORD", "1"]], True),
        ([["a", "KEYWORD_ONLY", None], ["b", "KEYWORD_ONLY", "1"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "2"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["c", "KEYWORD_ONLY", "1"]], False),
    ],
)
def test_the_comparison_notices_a_break(new, accepted):
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert accepts_the_same_calls(old, new) == accepted
