"""UFL as graphs of scalars, which NumPy evaluates at many points with nothing to compile."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.reductions import Reduction

Component = tuple[int, ...]

_BILINEAR = {"sum": np.add, "product": np.multiply}
_COMPARISONS = {
    "lt": np.less, "gt": np.greater, "le": np.less_equal, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
_SWITCHES = {**_COMPARISONS, "abs": np.abs, "min_value": np.minimum, "max_value": np.maximum}
_AS_IN_NUMPY = ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "power")
_FUNCTIONS: dict[str, Callable[..., Block]] = {
    **_BILINEAR, **_SWITCHES,
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    "division": np.divide, "ln": np.log, "erf": scipy.special.erf, "conditional": np.where,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "and_condition": np.logical_and, "or_condition": np.logical_or, "not_condition": np.logical_not,
    "bessel_j": scipy.special.jv, "bessel_y": scipy.special.yv,
    "bessel_i": scipy.special.iv, "bessel_k": scipy.special.kv,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Scalar:
    """The function ``kind`` of the ``operands``; or a leaf, whose ``numbers`` say which.

    ``uses`` has the kinds of all leaves below it, and ``axes`` the components of w among them.
    """

    kind: str
    operands: tuple[Scalar, ...] = ()
    numbers: tuple[float, ...] = ()
    uses: frozenset[str] = frozenset()
    axes: frozenset[int] = frozenset()

    @property
    def is_bilinear(self) -> bool:
        """Whether it is a sum or a product, which has no feature that its operands lack."""
        return self.kind in _BILINEAR

    @property
    def is_switch(self) -> bool:
        """Whether it has a jump or a kink where its operands are equal, or its one is zero."""
        return self.kind in _SWITCHES


def leaf(kind: str, *numbers: float) -> Scalar:
    """Return a leaf. A "number" has its value, and "w" its axis."""
    return Scalar(
        kind, (), numbers, frozenset({kind}), frozenset(map(int, numbers * (kind == "w")))
    )


def below(scalars: Iterable[Scalar]) -> Iterator[Scalar]:
    """Yield these scalars and all that they are made of, once each."""
    stack, seen = list(scalars), set()
    while stack:
        if (scalar := stack.pop()) not in seen:
            seen.add(scalar)
            stack.extend(scalar.operands)
            yield scalar


class Values:
    """Evaluates scalars, each once, given the values of their ``leaves``."""

    def __init__(self, leaves: Callable[[Scalar], Block | float]) -> None:
        self._leaves = leaves
        self._known: dict[Scalar, Block] = {}

    def __call__(self, scalar: Scalar) -> Block:
        """Return the values, which may be NaN, in a shape that broadcasts to the points."""
        with np.errstate(all="ignore"):
            return self._of(scalar)

    def _of(self, scalar: Scalar) -> Block:
        if scalar not in self._known:
            value: Block | float
            if scalar.operands:
                value = _FUNCTIONS[scalar.kind](*map(self._of, scalar.operands))
            else:
                value = scalar.numbers[0] if scalar.kind == "number" else self._leaves(scalar)
            self._known[scalar] = np.asarray(value, dtype=float)
        return self._known[scalar]


class Reader:
    """Turns UFL into scalars. ``leaves`` does that for a terminal or its gradient."""

    def __init__(self, leaves: Callable[[Expr, Component], Scalar]) -> None:
        self._leaves = leaves
        self._read: dict[object, tuple[Expr, Scalar]] = {}
        self._made: dict[object, Scalar] = {}

    def __call__(self, value: Expr | ufl.Form) -> list[Scalar]:
        """Return the components of an expression, or the integrands of a form."""
        value = expand_derivatives(value)
        if isinstance(value, ufl.Form):
            return [self._scalar(part.integrand(), (), {}) for part in value.integrals()]
        return [self._scalar(value, index, {}) for index in np.ndindex(*value.ufl_shape)]

    def _one(self, scalar: Scalar) -> Scalar:
        return self._made.setdefault((scalar.kind, scalar.operands, scalar.numbers), scalar)

    def _apply(self, kind: str, *operands: Scalar) -> Scalar:
        uses = frozenset().union(*(each.uses for each in operands))
        axes = frozenset().union(*(each.axes for each in operands))
        return self._one(Scalar(kind, operands, (), uses, axes))

    def _total(self, terms: list[Scalar]) -> Scalar:
        return reduce(lambda a, b: self._apply("sum", a, b), terms or [leaf("number", 0.0)])

    def _scalar(self, node: Expr, component: Component, indices: dict[int, int]) -> Scalar:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *(indices[i] for i in free))
        if key not in self._read:
            self._read[key] = node, self._new(node, component, indices)
        return self._read[key][1]

    def _new(self, node: Expr, component: Component, indices: dict[int, int]) -> Scalar:
        operands, kind = node.ufl_operands, node._ufl_handler_name_
        if isinstance(node, classes.Zero | classes.ScalarValue | classes.Identity):
            number = (
                component[0] == component[1] if kind == "identity" else getattr(node, "_value", 0)
            )
            return self._one(leaf("number", float(number)))
        if isinstance(node, Reduction):
            # It varies with w as its operand does at a point.
            return self._total(self(node.operand))
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            chosen = (int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1])
            return self._scalar(operands[0], tuple(chosen), indices)
        if isinstance(node, classes.ComponentTensor):
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return self._scalar(operands[0], (), indices | bound)
        if isinstance(node, classes.ListTensor):
            return self._scalar(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            each = ({**indices, node.index().count(): i} for i in range(node.dimension()))
            return self._total([self._scalar(operands[0], component, bound) for bound in each])
        if kind in _FUNCTIONS:
            return self._apply(
                kind,
                *(self._scalar(x, component if _shape(x) else (), indices) for x in operands),
            )
        if operands and not isinstance(node, classes.Grad) and _shape(operands[0]) == _shape(node):
            # A variable, a restriction, a mean over a cell, an interpolant.
            return self._scalar(operands[0], component, indices)
        return self._one(self._leaves(node, component))


def _shape(node: Expr) -> Component:
    return () if isinstance(node, classes.Condition) else node.ufl_shape
