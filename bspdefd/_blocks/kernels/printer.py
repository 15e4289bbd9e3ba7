"""Print one of TSFC's element kernels as C that serves several members at once.

A variable that depends on a member's data gets the type ``lanes``. The rest, such as the geometry,
stays scalar, and so is computed once for all lanes.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

import loopy
import numpy as np
import pymbolic.primitives as prim

from bspdefd._blocks.kernels.native import Unsupported

_RENAMED = {"abs": "fabs", "max": "fmax", "min": "fmin"}
_IN_HEADER = {"fabs", "fmax", "fmin", "sqrt", "sin", "cos"}
_UNARY = {"exp", "log", "erf", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"}
_BINARY = {"pow", "atan2"}
_LARGEST_UNROLLED_POWER = 16


def c_type(dtype: Any) -> str:
    """Return the C name of a real or integer numpy type."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "fiub":
        raise Unsupported(f"values of type {dtype}")
    return "double" if dtype.kind == "f" else f"int{8 * dtype.itemsize}_t"


class KernelPrinter:
    """Prints ``kernel``, given the names of its arguments that differ between members."""

    def __init__(self, kernel: Any, varying: set[str]) -> None:
        self._kernel = kernel
        self._assignments = list(self._find_assignments())
        self._variables = {**kernel.arg_dict, **kernel.temporary_variables}
        self._functions: set[str] = set()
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
        parameters = ", ".join(f"{self._type(a)} *restrict {a.name}" for a in self._kernel.args)
        body = [*map(self._declaration, self._kernel.temporary_variables.values()), *self._body()]
        maths = [f"{'UNARY' if f in _UNARY else 'BINARY'}({f})" for f in sorted(self._functions)]
        return "\n".join([*maths, f"static inline void {name}({parameters})", "{", *body, "}"])

    def _type(self, variable: Any) -> str:
        return "lanes" if variable.name in self._varying else c_type(variable.dtype.numpy_dtype)

    def _declaration(self, variable: Any) -> str:
        extent = f"[{math.prod(variable.shape)}]" if variable.shape else ""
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
            value = self._print(assignment.expression)
            yield f"{target} = {_as_lanes(value) if varies else value[0]};"
        yield "}" * len(nest)

    def _print(self, node: Any, index: bool = False) -> tuple[str, bool]:
        """Return the C of an expression, and whether its type is ``lanes``."""
        if isinstance(node, numbers.Real | np.bool_):
            return (str(int(node)) if index else _number(float(node))), False  # type: ignore[arg-type]
        if isinstance(node, prim.Variable):
            return node.name, node.name in self._varying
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
        return (f"{name}[(int)({' + '.join(offsets)})]" if shape else name), name in self._varying

    def _call(self, name: str, arguments: tuple[Any, ...]) -> tuple[str, bool]:
        name = _RENAMED.get(name, name)
        if name not in _UNARY | _BINARY | _IN_HEADER:
            raise Unsupported(f"the function {name}")
        parts = [self._print(argument) for argument in arguments]
        if not any(varies for _, varies in parts):
            name = f"scalar_{name}" if name in ("fmax", "fmin") else name
            return f"{name}({', '.join(text for text, _ in parts)})", False
        if name == "pow" and isinstance(arguments[1], numbers.Real):
            power = float(arguments[1])
            if power.is_integer() and abs(power) <= _LARGEST_UNROLLED_POWER:
                return f"lanes_integer_power({parts[0][0]}, {int(power)})", True
        if name not in _IN_HEADER:
            self._functions.add(name)
        return f"lanes_{name}({', '.join(map(_as_lanes, parts))})", True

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
