"""Print one of TSFC's element kernels as C that serves several members at once.

A variable that depends on a member's data gets the type ``lanes``. The rest, such as the geometry,
stays scalar, and so is computed once for all lanes. Each varying one has ``WIDTH`` tiles, whose
statements stand side by side, so that their chains of arithmetic overlap.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import loopy
import numpy as np
import pymbolic.primitives as prim

from bspdefd._blocks.kernels.native import Unsupported

_RENAMED = {"abs": "fabs", "max": "fmax", "min": "fmin"}
_INLINE = {"fabs", "fmax", "fmin", "sqrt"}
_IN_HEADER = {"sin", "cos", "exp"}
_UNARY = {"log", "erf", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"}
_BINARY = {"pow", "atan2"}
_LARGEST_UNROLLED_POWER = 16


def c_type(dtype: Any) -> str:
    """Return the C name of a real or integer numpy type."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "fiub":
        raise Unsupported(f"values of type {dtype}")
    return "double" if dtype.kind == "f" else f"int{8 * dtype.itemsize}_t"


class Site(NamedTuple):
    """A call that an entity makes so many ``times``, whose arguments are collected in one pass.

    That is pass ``depth``, as they need the values of shallower calls. An entity's earlier sites
    take ``offset`` places, and a second argument's follow those of the first.
    """

    function: str
    depth: int
    offset: int
    times: int


class KernelPrinter:
    """Prints ``kernel``, given the names of its arguments that differ between members."""

    def __init__(self, kernel: Any, varying: set[str]) -> None:
        self._kernel = kernel
        self._assignments = list(self._find_assignments())
        self._variables = {**kernel.arg_dict, **kernel.temporary_variables}
        self.sites: list[Site] = []
        self.places = 0
        """How many arguments the sites have, for one entity and tile."""
        self.statements = 0
        """How many assignments `function` has printed, with their loops unrolled."""
        self._depths: dict[str, int] = {}
        self._depth, self._loops = 0, dict[str, int]()
        self._varying = set(varying)
        # An accumulator is zeroed before it is known to vary, so repeat until nothing changes.
        known = -1
        while known != len(self._varying):
            known = len(self._varying)
            for assignment in self._assignments:
                if self._varying & assignment.read_dependency_names():
                    self._varying.add(assignment.assignee_name)

    def _find_assignments(self) -> Iterator[Any]:
        for instruction in self._kernel.instructions:
            if isinstance(instruction, loopy.Assignment):
                yield instruction
            elif not isinstance(instruction, loopy.CInstruction):  # those only log
                raise Unsupported(f"the instruction {instruction}")

    def function(self, name: str) -> str:
        """Return the C function, preceded by the vector maths that it calls."""
        parameters = ", ".join(
            f"lanes (*restrict {a.name})[WIDTH]"
            if a.name in self._varying
            else f"{self._type(a)} *restrict {a.name}"
            for a in self._kernel.args
        )
        head = (
            f"INLINED void {name}(const int pass, lanes *restrict stage, long entity, {parameters})"
        )
        body = [*map(self._declaration, self._kernel.temporary_variables.values()), *self._body()]
        called = sorted({site.function for site in self.sites} - _IN_HEADER)
        maths = [f"{'UNARY' if f in _UNARY else 'BINARY'}({f})" for f in called]
        return "\n".join([*maths, head, "{", *body, "}"])

    def _type(self, variable: Any) -> str:
        return "lanes" if variable.name in self._varying else c_type(variable.dtype.numpy_dtype)

    def _declaration(self, variable: Any) -> str:
        extent = f"[{math.prod(variable.shape)}]" if variable.shape else ""
        extent += "[WIDTH]" * (variable.name in self._varying)
        declared = f"{self._type(variable)} {variable.name}{extent}"
        if variable.initializer is None:
            return f"{declared};"
        values = ", ".join(map(_number, np.ravel(variable.initializer)))
        return f"static const {declared} = {{{values}}};"

    def _body(self) -> Iterator[str]:
        # TSFC makes one domain for each loop, outermost first.
        extents = {
            name: int(self._kernel.get_constant_iname_length(name))
            for domain in self._kernel.domains
            for name in domain.get_var_dict()
        }
        nest: list[str] = []
        for assignment in self._assignments:
            while not assignment.within_inames.issuperset(nest):
                nest.pop()
                yield "}"
            for name, extent in extents.items():
                if name in assignment.within_inames and name not in nest:
                    nest.append(name)
                    yield f"for (int {name} = 0; {name} < {extent}; {name}++) {{"
            target, varies = self._print(assignment.assignee)
            self._depth, self._loops = 0, {name: extents[name] for name in nest}
            self.statements += math.prod(self._loops.values())
            value, name = self._print(assignment.expression), assignment.assignee_name
            self._depths[name] = max(self._depths.get(name, 0), self._depth)
            yield (
                f"SIDE_BY_SIDE {target} = {_as_lanes(value)};"
                if varies
                else f"{target} = {value[0]};"
            )
        yield "}" * len(nest)

    def _print(self, node: Any, index: bool = False) -> tuple[str, bool]:
        """Return the C of an expression, and whether its type is ``lanes``."""
        if isinstance(node, numbers.Real | np.bool_):
            return (str(int(node)) if index else _number(float(node))), False  # type: ignore[arg-type]
        if isinstance(node, prim.Variable):
            return self._of_tile(node.name, node.name)
        if isinstance(node, prim.Subscript):
            return self._subscript(node)
        if isinstance(node, prim.Call):
            return self._call(node.function.name, node.parameters)
        if isinstance(node, prim.Power):
            return self._call("pow", (node.base, node.exponent))
        if isinstance(node, prim.Sum | prim.Product):
            parts = [self._print(child, index) for child in node.children]
            return _join(" + " if isinstance(node, prim.Sum) else " * ", parts)
        if isinstance(node, prim.Quotient):
            return _join(" / ", [self._print(node.numerator), self._print(node.denominator)])
        return self._logic(node)

    def _subscript(self, node: Any) -> tuple[str, bool]:
        name = node.aggregate.name
        shape = self._variables[name].shape
        offsets = [
            f"{math.prod(shape[axis + 1 :])} * {self._print(index, index=True)[0]}"
            for axis, index in enumerate(node.index_tuple)
        ]
        return self._of_tile(name, f"{name}[(int)({' + '.join(offsets)})]" if shape else name)

    def _of_tile(self, name: str, text: str) -> tuple[str, bool]:
        self._depth = max(self._depth, self._depths.get(name, 0))
        return (f"{text}[side]", True) if name in self._varying else (text, False)

    def _call(self, name: str, arguments: tuple[Any, ...]) -> tuple[str, bool]:
        name = _RENAMED.get(name, name)
        if name not in _UNARY | _BINARY | _IN_HEADER | _INLINE:
            raise Unsupported(f"the function {name}")
        outside, self._depth = self._depth, 0
        parts = [self._print(argument) for argument in arguments]
        inside, self._depth = self._depth, max(outside, self._depth)
        if not any(varies for _, varies in parts):
            name = f"scalar_{name}" if name in ("fmax", "fmin") else name
            return f"{name}({', '.join(text for text, _ in parts)})", False
        if name == "pow" and isinstance(arguments[1], numbers.Real):
            power = float(arguments[1])
            if power.is_integer() and abs(power) <= _LARGEST_UNROLLED_POWER:
                return f"lanes_integer_power({parts[0][0]}, {int(power)})", True
        if name in _INLINE:
            return f"lanes_{name}({', '.join(map(_as_lanes, parts))})", True
        self._depth = max(self._depth, inside + 1)
        return self._staged(name, inside + 1, list(map(_as_lanes, parts))), True

    def _staged(self, name: str, depth: int, arguments: list[str]) -> str:
        count, index = math.prod(self._loops.values()), "entity"
        for loop, extent in self._loops.items():
            index = f"({index}) * {extent} + {loop}"
        self.sites.append(Site(name, depth, self.places, count))
        calls = []
        for argument in arguments:
            place = f"stage + (BATCH * {self.places} + {index}) * WIDTH + side"
            calls.append(f"staged(pass, {depth}, {place}, {argument})")
            self.places += count
        return f"({', '.join(reversed(calls))})"

    def _logic(self, node: Any) -> tuple[str, bool]:
        """Print conditions. One that varies is a ``lanes`` of ones and zeros."""
        if isinstance(node, prim.If):
            parts = [self._print(child) for child in (node.condition, node.then, node.else_)]
            scalar, vector = "({} ? {} : {})", "blend({} != 0.0, {}, {})"
        elif isinstance(node, prim.Comparison):
            parts = [self._print(node.left), self._print(node.right)]
            scalar = f"({{}} {node.operator} {{}})"
            vector = f"truth{scalar}"
        elif isinstance(node, prim.LogicalAnd):
            parts = [self._print(child) for child in node.children]
            scalar, vector = "({} && {})", "({} * {})"
        elif isinstance(node, prim.LogicalOr):
            parts = [self._print(child) for child in node.children]
            scalar, vector = "({} || {})", "lanes_fmax({}, {})"
        elif isinstance(node, prim.LogicalNot):
            parts = [self._print(node.child)]
            scalar, vector = "(!{})", "(1.0 - {})"
        else:
            raise Unsupported(f"the operation {type(node).__name__}")
        if any(varies for _, varies in parts):
            return vector.format(*map(_as_lanes, parts)), True
        return scalar.format(*(text for text, _ in parts)), False


def _number(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if not math.isfinite(value):
        raise Unsupported(f"the literal {value}")
    return f"({float(value)!r})"


def _as_lanes(part: tuple[str, bool]) -> str:
    text, varies = part
    return text if varies else f"splat({text})"


def _join(operator: str, parts: list[tuple[str, bool]]) -> tuple[str, bool]:
    return f"({operator.join(text for text, _ in parts)})", any(varies for _, varies in parts)
