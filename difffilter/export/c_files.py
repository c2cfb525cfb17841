"""The text of the exported header and source. No text of a user's enters them unchecked."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch

from difffilter import systems
from difffilter._version import __version__
from difffilter.engine.c_source import wrapped
from difffilter.errors import InputError
from difffilter.export.tracing import Code
from difffilter.filters.base import Filter
from difffilter.filters.clock import clocked
from difffilter.filters.result import MEANINGS, Status
from difffilter.parameters import tunables

_SIGNATURE = "/* Written by difffilter"
_FIRST_LINE = f"{_SIGNATURE} {__version__}. Another export replaces this file. */"
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_MACRO_LIKE = re.compile(r"[A-Z0-9_]{3,}|M_.*|I")
_SIZE_MACROS = {"y": "MEASUREMENTS", "u": "INPUTS"}

# A header of ours with one of these names would hide the system's.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal"
    "|std(align|arg|atomic|bool|def|int|io|lib)|strings?|tgmath|threads|time|uchar|unistd|wchar|wctype"
)
# Keywords of C and C++, and macros in lower case.
_RESERVED = re.compile(
    "alignas|alignof|and|and_eq|asm|auto|bitand|bitor|bool|break|case|catch|char|class|compl|complex|concept"
    "|const|consteval|constexpr|constinit|continue|decltype|default|delete|do|double|else|enum|errno|explicit"
    "|export|extern|false|float|for|friend|goto|if|imaginary|inline|int|linux|long|math_errhandling|mutable"
    "|namespace|new|noexcept|not|not_eq|nullptr|operator|or|or_eq|private|protected|public|register|requires"
    "|restrict|return|short|signed|sizeof|static|static_assert|stderr|stdin|stdout|struct|switch|template|this"
    "|thread_local|throw|true|try|typedef|typeid|typename|typeof|union|unix|unsigned|using|virtual|void"
    "|volatile|while|xor|xor_eq|.*_cast"
)


def check_prefix(name: str) -> None:
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name):
        raise InputError(
            f"The name {name!r} cannot start a C identifier; expected up to 40 letters a-z or A-Z, digits "
            "and underscores, with a letter first."
        )
    if _SYSTEM_HEADERS.fullmatch(name.lower()):
        raise InputError(f"{name}.h could hide a header of the C library. Choose another name.")


def is_ours(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_SIGNATURE.encode())


def header(name: str, code: Code, flt: Filter) -> str:
    step, sizes, macro, real = code.step, code.sizes, name.upper(), code.step.real
    about = "".join(f" * {line}".rstrip() + "\n" for line in _description(flt, code))
    counts = "".join(f"#define {macro}_{_SIZE_MACROS[key]} {size}\n" for key, size in sizes.items())
    statuses = "".join(f"#define {macro}_{s.name} {s:d} /* the run {MEANINGS[s]} */\n" for s in Status)
    fields = "".join(
        f"    {real} {_field(key, shape)};\n"
        for key, shape in zip(code.series, step.output_shapes, strict=False)
    )
    inputs = " u drives the step from this sample to the next." if "u" in sizes else ""
    if code.variable_dt:
        inputs += (
            "\n * dt is the seconds since the previous sample, and is not read at the first. A negative one "
            f"gives\n * {macro}_DIVERGED."
        )
    start = "Sets the state to what is known before the first sample."
    if code.start:
        start = (
            f"Sets the state from the first sample, which {name}_step must then be given too. Returns\n"
            f" * {macro}_DIVERGED if that state is not finite, as when a channel that x0 reads is missing."
        )
    return f"""{_FIRST_LINE}

/*
{about} *
 * Usage:
 *
{_usage(name, code)}
 */

#ifndef {macro}_EXPORTED_H
#define {macro}_EXPORTED_H

#ifdef __cplusplus
extern "C" {{
#endif

{counts}
/* What {name}_step returns. A failure stays until {name}_init is called. */
{statuses}
/* All that the filter remembers. It may be copied; its layout is private. */
typedef struct {{
    {real} carried[{len(step.initial_state)}];
}} {name}_state;

/* One sample's results. mean is the estimate, given that sample. */
typedef struct {{
{fields}}} {name}_output;

/* {start} */
{_init_declaration(name, code)};

/* Takes in one sample. NAN in y is a missing channel.{inputs} */
{_step_declaration(name, code)};

#ifdef __cplusplus
}}
#endif

#endif
"""


def _usage(name: str, code: Code) -> str:
    macro, real, arrays = name.upper(), code.step.real, ", ".join(code.sizes)
    parameters = [f"const {real} *{key}" for key in code.sizes] + ([f"{real} dt"] if code.variable_dt else [])
    call = f"{name}_step(&state, {arrays}, {'dt, ' if code.variable_dt else ''}&out)"
    mean = "out.mean" + "[0]" * len(code.step.output_shapes[0])
    if code.start:
        before = ["static int running;"]
        body = [
            "if (!running)",
            f"    {name}_init(&state, {arrays});",
            f"running = {call} != {macro}_DIVERGED;",
        ]
    else:
        before = ["", f"void on_start(void) {{ {name}_init(&state); }}"]
        body = [f"if ({call} == {macro}_DIVERGED)", f"    {name}_init(&state);"]
    lines = [
        f'#include "{name}.h"',
        "",
        f"static {name}_state state;",
        *before,
        "",
        f"{real} on_sample({', '.join(parameters)})",
        "{",
        *(f"    {line}" for line in (f"{name}_output out;", *body, f"return {mean};")),
        "}",
    ]
    return "\n".join(f" *     {line}".rstrip() for line in lines)


def source(name: str, code: Code) -> str:
    inputs = [*code.sizes, "elapsed"] if code.variable_dt else list(code.sizes)
    body = code.step.statements("state->carried", inputs, [*(f"out->{key}" for key in code.series), "status"])
    declared = [f"{code.step.real} status;"]
    if code.variable_dt:
        declared.append(f"const {code.step.real} elapsed[1] = {{dt}};")
    return f"""{_FIRST_LINE}

#include "{name}.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks a missing channel here. Compile this file without -ffast-math and -ffinite-math-only."
#endif

{_init_declaration(name, code)}
{{
{_indented(_init_body(name, code))}
}}

{_step_declaration(name, code)}
{{
{_indented([*declared, *_unused(inputs, body), *body, *_return_if_finite(name, code, "(int)status")])}
}}
"""


def _init_body(name: str, code: Code) -> list[str]:
    if code.start is None:
        numbers = wrapped(code.step.initial_state, 0)
        return [
            f"static const {name}_state start = {{{{",
            *(f"    {n}" for n in numbers),
            "}};",
            "*state = start;",
        ]
    body = code.start.statements("unused", list(code.sizes), ["state->carried"])
    body = [line for line in body if not line.startswith("unused[")]  # a start carries nothing of its own
    return [*_unused(code.sizes, body), *body, *_return_if_finite(name, code, f"{name.upper()}_OK")]


def _unused(inputs: Iterable[str], body: Sequence[str]) -> list[str]:
    return [f"(void){key};" for key in inputs if not any(f"= {key}[" in line for line in body)]


def _return_if_finite(name: str, code: Code, status: str) -> list[str]:
    return [
        f"for (int i = 0; i < {len(code.step.initial_state)}; i++) {{",
        "    if (!isfinite(state->carried[i])) {",
        f"        return {name.upper()}_DIVERGED;",
        "    }",
        "}",
        f"return {status};",
    ]


def _indented(lines: Sequence[str]) -> str:
    return textwrap.indent("\n".join(lines), " " * 4)


def _arrays(name: str, code: Code) -> str:
    return ", ".join(
        f"const {code.step.real} {key}[{name.upper()}_{_SIZE_MACROS[key]}]" for key in code.sizes
    )


def _init_declaration(name: str, code: Code) -> str:
    if code.start is None:
        return f"void {name}_init({name}_state *state)"
    return f"int {name}_init({name}_state *state, {_arrays(name, code)})"


def _step_declaration(name: str, code: Code) -> str:
    dt = f"{code.step.real} dt, " if code.variable_dt else ""
    return f"int {name}_step({name}_state *state, {_arrays(name, code)}, {dt}{name}_output *out)"


def _field(series: str, shape: Sequence[int]) -> str:
    if not _IDENTIFIER.fullmatch(series) or _RESERVED.fullmatch(series) or _MACRO_LIKE.fullmatch(series):
        raise InputError(
            f"The series {series!r} cannot name a field in C. Rename it in the filter's step, with letters, "
            "digits and underscores, not all in capitals and not as a keyword."
        )
    if 0 in shape:
        raise InputError(f"The series {series!r} is empty, which a C array cannot be. Leave it out.")
    return series + "".join(f"[{size}]" for size in shape)


def _description(flt: Filter, code: Code) -> Iterator[str]:
    origin = getattr(flt, "origin", None)
    if origin is None:
        yield f"A filter of the class {_plain(type(flt).__name__)}."
    else:
        yield _plain(f"The filter {origin.filter} of the system {origin.system}.")
    if origin is not None and (found := systems.find(origin.system, origin.options)):
        system = found.for_filter(origin.filter)
        yield f"Its values hold for {system.rate:.10g} samples a second."
        yield ""
        for quantity in system.quantities:
            factor = "" if quantity.scale == 1 else f" * {quantity.scale:.10g}"
            entries = ", ".join(f"out.mean[{index}]{factor}" for index in quantity.states)
            yield f"    {quantity.name}{f' ({quantity.unit})' if quantity.unit else ''}: {entries}"
    elif not code.variable_dt and (parts := clocked(flt)) and torch.is_tensor(parts[0].dt):
        yield f"Each step is dt = {parts[0].dt.item():.10g}."
    if parameters := tunables(flt):
        yield from ("", "These values are folded into the code:", "")
    for key, parameter in parameters.items():
        for label, value in zip(parameter.labels(key), parameter.entries().flatten().tolist(), strict=True):
            yield "    " + _plain(f"{label} = {value:.10g} {parameter.unit}")


def _plain(text: str) -> str:
    """`text` without anything that could end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 .,:=+^/%()\[\]-]", "_", text)
