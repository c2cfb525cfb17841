"""The text of the exported header and source. No text of a user's enters them unchecked."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from difffilter import systems
from difffilter._version import __version__
from difffilter.engine.c_source import CStep
from difffilter.errors import InputError
from difffilter.filters.base import Filter
from difffilter.filters.result import Status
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


def header(name: str, step: CStep, sizes: Mapping[str, int], series: Sequence[str], flt: Filter) -> str:
    macro, real = name.upper(), step.real
    about = "".join(f" * {line}".rstrip() + "\n" for line in _description(flt))
    counts = "".join(f"#define {macro}_{_SIZE_MACROS[key]} {size}\n" for key, size in sizes.items())
    fields = "".join(
        f"    {real} {_field(key, shape)};\n" for key, shape in zip(series, step.output_shapes, strict=False)
    )
    inputs = " u drives the step from this sample to the next." if "u" in sizes else ""
    return f"""{_FIRST_LINE}

/*
{about} *
 * Usage:
 *
 *     #include "{name}.h"
 *
 *     static {name}_state state;
 *
 *     void on_start(void) {{ {name}_init(&state); }}
 *
 *     {real} on_sample({", ".join(f"const {real} *{key}" for key in sizes)})
 *     {{
 *         {name}_output out;
 *         if ({name}_step(&state, {", ".join(sizes)}, &out) == {macro}_DIVERGED)
 *             {name}_init(&state);
 *         return out.mean{"[0]" * len(step.output_shapes[0])};
 *     }}
 */

#ifndef {macro}_EXPORTED_H
#define {macro}_EXPORTED_H

#ifdef __cplusplus
extern "C" {{
#endif

{counts}
/* What {name}_step returns. A failure stays until {name}_init is called. */
#define {macro}_OK {Status.OK:d}
#define {macro}_DIVERGED {Status.DIVERGED:d} /* the state is no longer finite */
#define {macro}_NOT_CONVERGED {Status.NOT_CONVERGED:d} /* an algebraic solve missed its tolerance */

/* All that the filter remembers. It may be copied; its layout is private. */
typedef struct {{
    {real} carried[{len(step.initial_state)}];
}} {name}_state;

/* One sample's results. mean is the estimate, given that sample. */
typedef struct {{
{fields}}} {name}_output;

/* Sets the state to what is known before the first sample. */
void {name}_init({name}_state *state);

/* Takes in one sample. NAN in y is a missing channel.{inputs} */
{_step_declaration(name, real, sizes)};

#ifdef __cplusplus
}}
#endif

#endif
"""


def source(name: str, step: CStep, sizes: Mapping[str, int], series: Sequence[str]) -> str:
    macro, real, count = name.upper(), step.real, len(step.initial_state)
    start = textwrap.fill(", ".join(step.initial_state), 100, break_on_hyphens=False)
    body = step.statements("state->carried", list(sizes), [*(f"out->{key}" for key in series), "status"])
    unused = [f"(void){key};" for key in sizes if not any(f"= {key}[" in line for line in body)]
    statements = textwrap.indent("\n".join(unused + body), " " * 4)
    return f"""{_FIRST_LINE}

#include "{name}.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks a missing channel here. Compile this file without -ffast-math and -ffinite-math-only."
#endif

void {name}_init({name}_state *state)
{{
    static const {name}_state start = {{{{
{textwrap.indent(start, " " * 8)}
    }}}};
    *state = start;
}}

{_step_declaration(name, real, sizes)}
{{
    {real} status;
{statements}
    for (int i = 0; i < {count}; i++) {{
        if (!isfinite(state->carried[i])) {{
            return {macro}_DIVERGED;
        }}
    }}
    return (int)status;
}}
"""


def _step_declaration(name: str, real: str, sizes: Mapping[str, int]) -> str:
    arrays = "".join(f"const {real} {key}[{name.upper()}_{_SIZE_MACROS[key]}], " for key in sizes)
    return f"int {name}_step({name}_state *state, {arrays}{name}_output *out)"


def _field(series: str, shape: Sequence[int]) -> str:
    if not _IDENTIFIER.fullmatch(series) or _RESERVED.fullmatch(series) or _MACRO_LIKE.fullmatch(series):
        raise InputError(
            f"The series {series!r} cannot name a field in C. Rename it in the filter's step, with letters, "
            "digits and underscores, not all in capitals and not as a keyword."
        )
    if 0 in shape:
        raise InputError(f"The series {series!r} is empty, which a C array cannot be. Leave it out.")
    return series + "".join(f"[{size}]" for size in shape)


def _description(flt: Filter) -> Iterator[str]:
    origin = getattr(flt, "origin", None)
    if origin is None:
        yield f"A filter of the class {_plain(type(flt).__name__)}."
    else:
        yield _plain(f"The filter {origin.filter} of the system {origin.system}.")
    if origin is not None and origin.system in systems.names():
        system = systems.get(origin.system, **origin.options).for_filter(origin.filter)
        yield f"Its values hold for {system.rate:.10g} samples a second."
        yield ""
        for quantity in system.quantities:
            factor = "" if quantity.scale == 1 else f" * {quantity.scale:.10g}"
            entries = ", ".join(f"out.mean[{index}]{factor}" for index in quantity.states)
            yield f"    {quantity.name}{f' ({quantity.unit})' if quantity.unit else ''}: {entries}"
    if parameters := tunables(flt):
        yield from ("", "These values are folded into the code:", "")
    for key, parameter in parameters.items():
        for label, value in zip(parameter.labels(key), parameter.entries().flatten().tolist(), strict=True):
            yield "    " + _plain(f"{label} = {value:.10g} {parameter.unit}")


def _plain(text: str) -> str:
    """`text` without anything that could end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 .,:=+^/%()\[\]-]", "_", text)
