"""From the text of flags to numbers, axes and filters."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from difffilter import InputError
from tuning.jobs.limits import check_limit

if TYPE_CHECKING:
    from difffilter import Filter, System


def number(text: str) -> float:
    """An int if it is written as one."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not a number; expected one like 3, 0.5 or 1e-6.")
    return int(text) if text.strip().lstrip("+-").isdecimal() else value


def named_texts(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in found:
            raise InputError(f"Cannot use {flag} {text!r}; expected NAME=VALUE, with each name once.")
        found[name] = value
    return found


def assignments(flag: str, texts: Sequence[str] | None) -> dict[str, Any]:
    """Each value is a number, numbers with commas, true or false, or text: a word or LOW:HIGH."""

    def value(text: str) -> Any:
        if ":" in text or (text[0].isalpha() and text.lower() not in ("nan", "inf", "infinity")):
            return {"true": True, "false": False}.get(text.lower(), text)
        return [number(part) for part in text.rstrip(",").split(",")] if "," in text else number(text)

    return {name: value(text) for name, text in named_texts(flag, texts).items()}


def axes(texts: Sequence[str]) -> dict[str, list[float]]:
    return {name: _axis(text) for name, text in named_texts("--vary", texts).items()}


def _axis(text: str) -> list[float]:
    import numpy as np

    from tuning.data.ranges import is_wide

    if ":" not in text:
        return [number(part) for part in text.split(",")]
    expected = f"Cannot vary over {text!r}; expected LOW:HIGH:COUNT, perhaps with :log or :lin, or A,B,C."
    parts = text.split(":")
    spacing = parts.pop() if parts[-1] in ("log", "lin") else None
    if len(parts) != 3:
        raise InputError(expected)
    low, high, count = map(number, parts)
    if not isinstance(count, int) or count < 2 or low == high:
        raise InputError(f"{expected} LOW and HIGH differ, and COUNT is 2 or more.")
    check_limit("points", count)
    if spacing == "log" and min(low, high) <= 0:
        raise InputError(f"{expected} A logarithmic range lies above zero.")
    space = np.geomspace if spacing == "log" or (is_wide(low, high) and not spacing) else np.linspace
    return [number(f"{value:.12g}") for value in space(low, high, count)]


def chosen_filters(
    system: "System", names: Sequence[str | None], params: Path | None, values: Sequence[str] | None
) -> dict[str, "Filter"]:
    """By name, with the values of --params and --set."""
    from difffilter import load
    from difffilter._lab import saved_origin

    saved = saved_origin(params).filter if params else None
    saved = saved if saved in system.filters else None
    filters = {}
    for name in (name or saved or next(iter(system.filters)) for name in names):
        filters[name] = system.filter(name)
        if params and (name == saved or saved not in names):
            load(params, into=filters[name])
        _set(filters[name], name, values)
    return filters


def _set(flt: "Filter", filter_name: str, texts: Sequence[str] | None) -> None:
    from difffilter import tunables
    from difffilter._lab import assign

    for (name, value), text in zip(assignments("--set", texts).items(), texts or (), strict=True):
        try:
            assign(flt, {name: value})
        except InputError as error:
            labels = tunables(flt)[name].labels(name) if name in tunables(flt) else []
            hint = f" Set its entries one by one: {', '.join(labels)}." if len(labels) > 1 else ""
            raise InputError(f"Cannot use --set {text} on {filter_name}: {error}{hint}") from None


@contextmanager
def faults_explained() -> Iterator[None]:
    """An error that passes through the user's model file names its line there."""
    from tuning.data.models import fault_in_model

    try:
        yield
    except Exception as error:
        if message := fault_in_model(error):
            raise InputError(message) from None
        raise
