"""Flags that several commands take, declared once.

A group is a NamedTuple whose fields are Typer options. A command takes the group as one keyword argument,
and `with_flag_groups` shows Typer its fields. To give all those commands a new flag, add a field.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import typer


def option(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    groups: dict[str, Any] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if not hasattr(parameter.annotation, "_fields"):
            parameters.append(parameter)
            continue
        groups[name] = parameter.annotation
        for field in inspect.signature(parameter.annotation).parameters.values():
            parameters.append(field.replace(name=f"{name}_{field.name}", kind=field.KEYWORD_ONLY))

    @functools.wraps(command)
    def expanded(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(f"{name}_{field}") for field in group._fields))
        command(**given)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
