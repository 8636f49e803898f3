"""The public interface is documented and typed, and the examples in its docstrings run."""

import doctest
import inspect
import re
import typing
from pathlib import Path

import pytest

from cloudreg.simulation.sites.demo import write_stations
from tests.released.interface import members, public_objects
from tests.support import ROOT

PUBLIC = {name: value for name, value in public_objects() if callable(value)}
DISTINCT = {name: value for value, name in {v: k for k, v in reversed(PUBLIC.items())}.items()}
FUNCTIONS = {name: value for name, value in DISTINCT.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in DISTINCT.items() if inspect.isclass(value)}
EXAMPLES = {
    found.name: found
    for name, value in DISTINCT.items()
    for found in doctest.DocTestFinder().find(value, name, globs={})
    if found.examples
}


def holds_any(hint):
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return hint is typing.Any or any(map(holds_any, parts))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "demo/" in EXAMPLES[name].docstring:
        write_stations(Path("demo"))
    report = []
    failed, _ = doctest.DocTestRunner().run(EXAMPLES[name], out=report.append)
    assert not failed, "".join(report)


def test_each_function_states_its_arguments_result_and_errors_and_has_an_example():
    for name, function in FUNCTIONS.items():
        text = inspect.getdoc(function)
        assert name in EXAMPLES
        if name.startswith("cloudreg_kernels."):
            assert f"those of `cloudreg.{function.__name__}`" in text
            continue
        arguments, _, _ = re.split(r"\nReturns:\n|\nRaises:\n", text.split("\nArgs:\n")[1])
        described = re.findall(r"^    (\w+): ", arguments, re.M)
        assert described == list(inspect.signature(function).parameters), name


def test_each_member_of_a_class_is_described():
    for name, kind in CLASSES.items():
        texts = "".join(base.__doc__ or "" for base in kind.__mro__)
        for member in (entry.split()[0] for entry in members(kind)):
            own = inspect.getattr_static(kind, member, None)
            is_code = inspect.isroutine(own) or isinstance(own, property)
            assert own.__doc__ if is_code else f"    {member}: " in texts, (name, member)


def test_no_signature_holds_any():
    signatures = dict(DISTINCT)
    for name, kind in CLASSES.items():
        for member in members(kind):
            own = getattr(kind, member, None)
            if inspect.isroutine(own) or isinstance(own, property):
                signatures[f"{name}.{member}"] = getattr(own, "fget", own)
    for name, value in signatures.items():
        hints = getattr(value, "__annotations__", {})
        assert [k for k, hint in hints.items() if k[0] != "_" and holds_any(hint)] == [], name


def test_the_reference_lists_each_public_name():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (\S+)", page, re.M)
    assert sorted(listed) == sorted(DISTINCT)
