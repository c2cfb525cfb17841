"""What was released stays: names, signatures, command flags, and the built-in systems' names.

Run this file as a script to record additions. It refuses to record a break.
"""

import ast
import dataclasses
import enum
import inspect
import json
import typing
from pathlib import Path

import pytest
import typer

import difffilter as df
import tuning
from tuning.cli import app

ROOT = Path(__file__).parent.parent
RECORD = ROOT / "tests" / "released" / "surface.json"


def signature(function):
    """Arguments in order, as `name` or `name=default`. Those after "*" are keywords."""
    entries = []
    for p in inspect.signature(function).parameters.values():
        if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) and "*" not in entries:
            entries.append("*")
        if typing.get_origin(p.annotation) is typing.Unpack:
            entries += [f"{name}=" for name in typing.get_args(p.annotation)[0].__annotations__]
        elif p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            entries.append("**=" if p.kind == p.VAR_KEYWORD else "*args=")
        elif p.name != "self" and not p.name.startswith("_"):
            entries.append(p.name if p.default is p.empty else f"{p.name}={p.default!r}")
    return entries


def members(path, kind):
    if issubclass(kind, enum.Enum):
        return {f"{path}.{member.name}={member.value}": [] for member in kind}
    found = {} if issubclass(kind, BaseException) else {path: signature(kind)}
    if dataclasses.is_dataclass(kind):
        found |= {f"{path}.{f.name}": [] for f in dataclasses.fields(kind) if not f.name.startswith("_")}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            if base.__module__.split(".")[0] in ("difffilter", "tuning") and not name.startswith("_"):
                found[f"{path}.{name}"] = signature(member) if inspect.isfunction(member) else []
    return {path: [], **found}


def surface():
    found = {}
    for package in (df, df.systems, tuning):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            if inspect.isclass(value):
                found |= members(path, value)
            elif callable(value):
                found[path] = signature(value)
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        flags = [(flag, p) for p in command.params if p not in arguments for flag in p.opts]
        found[f"command {name}".strip()] = [
            *(p.name + ("" if p.required else "=") for p in arguments),
            "*",
            *(flag + ("" if p.required else f"={p.default}") for flag, p in flags),
        ]
    for name in df.systems.names():
        system = df.systems.get(name)
        found[f"system {name}"] = [f"{next(iter(system.filters))}", f"{next(iter(system.scenarios))}"]
        for flt in system.filters:
            found[f"system {name} filter {flt}"] = ["*", *(f"{n}=" for n in df.tunables(system.filter(flt)))]
        for scenario in system.scenarios:
            options = system.scenario_options(scenario)
            found[f"system {name} scenario {scenario}"] = ["*", *(f"{option}=" for option in options)]
    return found


def compatible(old, new):
    def positional(entries):
        return entries[: entries.index("*")] if "*" in entries else entries

    added = set(new) - set(old) - {"*"}
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and set(old) - {"*"} <= set(new)
        and all("=" in entry for entry in added)
    )


def breaks(recorded, current):
    return [
        name for name, old in recorded.items() if name not in current or not compatible(old, current[name])
    ]


def test_the_surface_is_as_recorded():
    recorded, current = json.loads(RECORD.read_text()), surface()
    assert breaks(recorded, current) == []
    assert current == recorded, "Record the additions: python tests/test_public_surface.py"


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (["a", "b=1", "d=2", "*", "e=3", "c=0"], True),
        (["b=1", "a", "*", "c=0"], False),
        (["a", "b=2", "*", "c=0"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*", "c=0", "d"], False),
    ],
)
def test_only_optional_additions_count_as_compatible(new, expected):
    assert compatible(["a", "b=1", "*", "c=0"], new) == expected


def test_experiments_import_only_public_names():
    # This one writes out the engine's own kernels, which no public name should promise.
    scripts = set((ROOT / "experiments").rglob("*.py")) - {ROOT / "experiments/benchmarks/gpu_kernels.py"}
    for script in scripts:
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                assert not any(module.startswith(("difffilter.", "tuning.")) for module in modules), script


if __name__ == "__main__":
    current = surface()
    if RECORD.exists() and (broken := breaks(json.loads(RECORD.read_text()), current)):
        raise SystemExit(f"These would break released programs: {', '.join(broken)}")
    lines = [f"  {json.dumps(name)}: {json.dumps(entries)}" for name, entries in sorted(current.items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
