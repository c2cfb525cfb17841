"""PTX text as numbered instructions on numbered registers, for `machine.h`.

No function calls itself, so each register and each parameter of each function has one place. A number, a
label or an address is a register that is set before the start.
"""

import re

import numpy as np
from engine.cuda.stand_in.instructions import NUMBERS

# Their order is that of the enum in machine.h.
FIXED = ["always", "nothing", "%tid.x", "%ctaid.x", "%nctaid.x", "argument", "constants"]
_FUNCTION = re.compile(
    r"^(?:\.visible )?\.(?:entry|func)\s+(?:\(.*?\) )?(\w+)\([^;{]*\{(.*?)^\}", re.M | re.S
)
_TABLE = re.compile(r"^\.global \.align 8 \.b8 (\w+)\[(\d+)\] = \{(.*?)\};", re.M)
_STATEMENT = re.compile(r"\s*(?:(\$\w+):|(?:@(!?)(%\w+)\s+)?([\w.]+)\s*([^;]*);)")
_OPERAND = re.compile(r"[^\s,(){}]+")
_MEMORY = re.compile(r"(ld|st)\.(global|param)(?:\.nc)?(?:\.v2)?\.[buf](32|64)")


class Decoded:
    def __init__(self, ptx):
        ptx = re.sub(r"//.*", "", ptx)
        self.most_threads = int(re.search(r"\.maxntid (\d+)", ptx)[1])
        self._places = {name: place for place, name in enumerate(FIXED)}
        self._values, self._code, self._tables, constants = {"always": 1}, [], {}, b""
        for name, size, entries in _TABLE.findall(ptx):
            self._tables[name] = len(constants)
            constants += bytes(map(int, entries.split(","))).ljust(int(size), b"\0")
        self._function = ""
        self._emit("mov", "kernel_param_0+0", "argument")
        self._emit("bra", "nothing", "kernel")
        for self._function, body in _FUNCTION.findall(ptx):
            self._values[self._function] = len(self._code)
            self._decode(re.sub(r"^\s*[{}]\s*$", "", body, flags=re.M).rstrip())
        self.code = np.array(self._code, dtype=np.int32)
        self.registers = np.array([self._value(name) for name in self._places], dtype=np.uint64)
        self.constants = np.frombuffer(constants, dtype=np.uint8).copy()

    def _value(self, name):
        if name[:2] in ("0d", "0f"):
            return int(name[2:], 16)
        if re.fullmatch(r"-?\d+", name):
            return int(name) % 2**64
        if name in FIXED or re.search("[%+]", name):
            return self._values.get(name, 0)
        return self._values[name]  # a label or a function, which must be defined here: nothing is linked

    def _place(self, name):
        own = name[0] == "%" and name not in FIXED
        return self._places.setdefault(self._function + name if own else name, len(self._places))

    def _emit(self, name, *operands, guard="always", negated=False):
        if name not in NUMBERS:
            raise ValueError(f"unknown instruction {name}")
        operands += ("nothing",) * (4 - len(operands))
        self._code.append([NUMBERS[name], self._place(guard), negated, *map(self._place, operands)])

    def _decode(self, body):
        position = 0
        while position < len(body):
            statement = _STATEMENT.match(body, position)
            label, negated, guard, name, operands = statement.groups()
            position = statement.end()
            if label:
                self._values[label] = len(self._code)
            elif name not in (".reg", ".param", ".pragma"):
                for instruction in self._simple(name, _OPERAND.findall(operands)):
                    self._emit(*instruction, guard=guard or "always", negated=bool(negated))

    def _simple(self, name, operands):
        """The instruction, as one or more of those that the machine has."""
        stem = name.split(".")[0]
        if stem == "call":
            yield from self._call(operands)
        elif stem == "bra":
            yield "bra", "nothing", *operands
        elif stem == "mov" and operands[1] in self._tables:
            yield "add.s64", operands[0], "constants", str(self._tables[operands[1]])
        elif (stem, len(operands)) in (("mov", 2), ("selp", 4)):
            yield stem, *operands
        elif access := _MEMORY.fullmatch(name):
            yield from self._access(*access.groups(), operands)
        else:
            yield name, *operands

    def _call(self, operands):
        returns = operands[0] == "retval0"
        callee, *arguments = operands[returns:]
        for index, argument in enumerate(arguments):
            yield "mov", f"{callee}_param_{index}+0", f"{argument}+0"
        yield "call", "nothing", callee
        for offset in (0, 8) if returns else ():
            yield "mov", f"retval0+{offset}", f"func_retval0+{offset}"

    def _access(self, way, space, bits, operands):
        address, values = (operands[-1], operands[:-1]) if way == "ld" else (operands[0], operands[1:])
        base, _, first = address.strip("[]").partition("+")
        for index, value in enumerate(values):
            offset = int(first or 0) + index * int(bits) // 8
            if space == "param":
                ends = value, f"{base}+{offset}"
                yield "mov", *(ends if way == "ld" else ends[::-1])
            elif way == "ld":
                yield f"ld.{bits}", value, base, str(offset)
            else:
                yield f"st.{bits}", "nothing", base, str(offset), value
