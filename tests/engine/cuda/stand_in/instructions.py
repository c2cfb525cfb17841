"""What each PTX instruction does, as a C statement, after NVIDIA's "Parallel Thread Execution ISA".

`d`, `a`, `b` and `c` are its operands. Anything not listed is refused: approximate instructions, and
arithmetic without a rounding mode, which NVIDIA's compiler would be free to fuse.
"""

FLOATS = {"f32": "f", "f64": ""}  # the suffix of the C functions
INTEGERS = [f"{kind}{bits}" for kind in "usb" for bits in (16, 32, 64)]
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def _of_floats(t, suffix):
    d, a, b, c = (f"{name}->{t}" for name in "dabc")
    for name, sign in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items():
        yield f"{name}.rn.{t}", f"{d} = {a} {sign} {b}"
    yield f"fma.rn.{t}", f"{d} = fma{suffix}({a}, {b}, {c})"
    yield f"rcp.rn.{t}", f"{d} = 1 / {a}"
    yield f"sqrt.rn.{t}", f"{d} = sqrt{suffix}({a})"
    yield f"neg.{t}", f"{d} = -{a}"
    yield f"abs.{t}", f"{d} = fabs{suffix}({a})"
    yield f"min.{t}", f"{d} = fmin{suffix}({a}, {b})"
    yield f"max.{t}", f"{d} = fmax{suffix}({a}, {b})"
    yield f"copysign.{t}", f"{d} = copysign{suffix}({b}, {a})"  # PTX names the sign first
    unordered = f"isunordered({a}, {b})"
    yield f"setp.nan.{t}", f"d->u64 = {unordered}"
    yield f"setp.num.{t}", f"d->u64 = !{unordered}"
    for name, sign in _RELATIONS.items():
        yield f"setp.{name}.{t}", f"d->u64 = !{unordered} && {a} {sign} {b}"
        yield f"setp.{name}u.{t}", f"d->u64 = {unordered} || {a} {sign} {b}"
    for mode, function in _TO_WHOLE.items():
        yield f"cvt.{mode}.{t}.{t}", f"{d} = {function}{suffix}({a})"
    yield f"cvt.rzi.s32.{t}", f"d->s64 = isnan({a}) ? 0 : fmax(INT32_MIN, fmin(INT32_MAX, {a}))"
    for source in ("u16", "u32", "s32", "u64", "s64"):
        yield f"cvt.rn.{t}.{source}", f"{d} = a->{source}"


def _of_integers(t):
    d, a, b, c = (f"{name}->{t}" for name in "dabc")
    bits = int(t[1:])
    yield f"shl.{t}", f"{d} = b->u32 < {bits} ? {a} << b->u32 : 0"
    yield f"shr.{t}", f"{d} = b->u32 < {bits} ? {a} >> b->u32 : -({a} < 0)"
    for name, sign in _RELATIONS.items():
        yield f"setp.{name}.{t}", f"d->u64 = {a} {sign} {b}"
    if t[0] == "b":
        for name, sign in {"and": "&", "or": "|", "xor": "^"}.items():
            yield f"{name}.{t}", f"{d} = {a} {sign} {b}; d->buffer = a->buffer"
        yield f"not.{t}", f"{d} = ~{a}"
        return
    # An address stays with the buffer that it came from, whatever is added to it.
    yield f"add.{t}", f"{d} = {a} + {b}; d->buffer = a->buffer ? a->buffer : b->buffer"
    yield f"sub.{t}", f"{d} = {a} - {b}; d->buffer = b->buffer ? NULL : a->buffer"
    yield f"mad.lo.{t}", f"{d} = {a} * {b} + {c}; d->buffer = c->buffer"
    for name, sign in {"mul.lo": "*", "div": "/", "rem": "%"}.items():
        yield f"{name}.{t}", f"{d} = {a} {sign} {b}"
    yield f"neg.{t}", f"{d} = -{a}"
    yield f"min.{t}", f"{d} = {a} < {b} ? {a} : {b}"
    yield f"max.{t}", f"{d} = {a} > {b} ? {a} : {b}"
    for source in INTEGERS[:6]:
        yield f"cvt.{t}.{source}", f"{d} = a->{source}; d->s64 = {d}"
    if bits == 32:
        yield f"mul.wide.{t}", f"d->{t[0]}64 = {a} * ({t[0]}64){b}"
        yield f"mad.wide.{t}", f"d->{t[0]}64 = {a} * ({t[0]}64){b} + c->{t[0]}64; d->buffer = c->buffer"
    if t[0] == "u":
        yield f"bfe.{t}", f"{d} = {a} >> b->u32 & ((1ull << c->u32) - 1)"


def _all():
    yield "bra", "next = a->u64"
    yield "call", "returns[depth++] = next; next = a->u64"
    yield "ret", "if (!depth) return; next = returns[--depth]"
    yield "cvt.f64.f32", "d->f64 = a->f32"
    yield "cvt.rn.f32.f64", "d->f32 = a->f64"
    for name, sign in {"and": "&", "or": "|", "xor": "^"}.items():
        yield f"{name}.pred", f"d->u64 = (a->u64 {sign} b->u64) & 1"
    yield "not.pred", "d->u64 = !(a->u64 & 1)"
    yield "mov", "*d = *a"
    yield "selp", "*d = c->u64 & 1 ? *a : *b"
    for bits in (32, 64):
        yield f"ld.{bits}", f"load(d, a, b->s64, {bits // 8})"
        yield f"st.{bits}", f"store(c, a, b->s64, {bits // 8})"
    for t, suffix in FLOATS.items():
        yield from _of_floats(t, suffix)
    for t in INTEGERS:
        yield from _of_integers(t)


STATEMENTS = dict(_all())
NUMBERS = {name: number for number, name in enumerate(STATEMENTS)}


def cases():
    """The body of the interpreter's switch."""
    return "\n".join(f"case {NUMBERS[name]}: {statement}; break;" for name, statement in STATEMENTS.items())
