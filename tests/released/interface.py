"""The public interface as plain data. Run this file at a release, and keep what it prints.

python tests/released/interface.py > tests/released/VERSION/interface.json
"""

import dataclasses
import enum
import importlib
import inspect
import json
import typing

import typer

from cloudreg.cli.app import app

PACKAGES = ("cloudreg", "cloudreg_kernels")


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """A class's fields, properties and methods. Only methods have parameters."""
    if issubclass(kind, enum.Enum):
        return {f"{member.name} = {member.value}": None for member in kind}
    found = {}
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    found |= dict.fromkeys(getattr(kind, "_fields", ()))
    for name, value in inspect.getmembers(kind):
        if inspect.isfunction(value) or inspect.ismethod(value):
            found[name] = parameters(value)
        elif isinstance(value, property):
            found[name] = None
    return {name: x for name, x in found.items() if name[0] != "_" or name == "__matmul__"}


def own_classes(hint):
    """The project's classes that a type annotation names."""
    for part in (typing.get_origin(hint) or hint, *typing.get_args(hint)):
        if part is not hint:
            yield from own_classes(part)
        elif inspect.isclass(part) and part.__module__.startswith(PACKAGES):
            yield part


def held_by(label, hint):
    """The members of a result, and of the results within it, by the way that leads to each."""
    found = {}
    for kind in own_classes(hint):
        found |= {f"{label}.{name}": x for name, x in members(kind).items()}
        for name, inner in typing.get_type_hints(kind).items():
            if name[0] != "_":
                found |= held_by(f"{label}.{name}", inner)
    return found


def public_objects(packages=PACKAGES):
    for package in map(importlib.import_module, packages):
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.ismodule(value):
                yield from public_objects([value.__name__])
            else:
                yield f"{package.__name__}.{name}", value


def python_interface():
    """Each name, with its parameters if it can be called."""
    found = {}
    for name, value in public_objects():
        if inspect.isfunction(value):
            found[name] = parameters(value)
            found |= held_by(f"{name}()", value.__annotations__["return"])
        elif inspect.isclass(value):
            found[name] = parameters(value) if dataclasses.is_dataclass(value) else None
            found |= {f"{name}.{member}": x for member, x in members(value).items()}
    return found


def command_interface():
    """Each command's arguments by their place, and its options by each of their flags."""
    program, found = typer.main.get_command(app), {}
    for name, command in {"": program, **program.commands}.items():
        for place, p in enumerate(command.params):
            for word in p.opts if p.param_type_name == "option" else [f"argument {place}"]:
                default = None if p.default is None else str(p.default)
                found[f"{name} {word}".strip()] = [p.nargs, p.multiple, p.required, default]
    return found


if __name__ == "__main__":
    parts = []
    for title, entries in (("python", python_interface()), ("commands", command_interface())):
        lines = (f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(entries.items()))
        parts.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(parts) + "\n}")
