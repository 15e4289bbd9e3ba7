"""Evaluating a sympy expression in another arithmetic: exact polynomials, or balls.

sympy itself would expand a Chebyshev polynomial as soon as its degree is a number.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import sympy as sp
from flint import acb, arb, fmpq

from bspdefd.symbols import s, z

# Chebyshev polynomials of the first and second kind that sympy leaves alone.
T, U = sp.Function("T"), sp.Function("U")
_HELD = {sp.chebyshevt: T, sp.chebyshevu: U}
_BALL_FUNCTIONS = {
    sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh,
    sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh,
}  # fmt: skip
_LARGEST_EXPANDED = 4096


class Undecided(Exception):
    """The verifier cannot decide this; the message says why."""


def chebyshev(kind: Any, n: int, x: Any, tidy: Callable[[Any], Any] = lambda value: value) -> Any:
    """Return T_n(x) or U_n(x) in O(log n) products: (x + r)^n = T_n + U_(n-1) r, r^2 = x^2 - 1."""
    power = n if kind == T else n + 1
    square = x * x - 1
    first, second = x * 0 + 1, x * 0
    for bit in bin(abs(power))[2:]:
        first, second = tidy(first * first * 2 - 1), tidy(first * second * 2)
        if bit == "1":
            first, second = tidy(first * x + second * square), tidy(first + second * x)
    return first if kind == T else second * (-1 if power < 0 else 1)


def at_stage(expression: sp.Expr, stages: int) -> sp.Expr:
    """Return ``expression`` for this stage count. Chebyshev polynomials of z stay whole."""
    if not expression.has(s, *_HELD):
        return expression
    if expression == s:
        return sp.Integer(stages)
    if isinstance(expression, sp.Sum | sp.Product | sp.Piecewise):
        return expression.subs(s, stages).doit()
    arguments = [at_stage(argument, stages) for argument in expression.args]
    if expression.func in _HELD and arguments[0].is_Integer:
        kind, (n, x) = _HELD[expression.func], arguments
        return kind(n, x) if x.has(z) else chebyshev(kind, int(n), x, sp.expand)
    return expression.func(*arguments)


def evaluate(expression: sp.Expr, leaf: Callable[[sp.Expr], Any]) -> Any:
    """Return the value of a rational expression. ``leaf`` gives those of z and of constants."""
    known: dict[sp.Expr, Any] = {}

    def value(node: sp.Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sp.Expr) -> Any:
        if node == z or not node.has(z):
            return leaf(node)
        if node.is_Add or node.is_Mul:
            return reduce(operator.add if node.is_Add else operator.mul, map(value, node.args))
        if node.is_Pow and node.exp.is_Integer:
            return value(node.base) ** int(node.exp)
        if node.func in (T, U):
            return chebyshev(node.func, int(node.args[0]), value(node.args[1]))
        raise Undecided(f"{node} is not rational in z")

    return value(expression)


def ball(constant: sp.Expr) -> arb:
    """Return a ball around a real constant, at the working precision."""
    return BallFunction(constant, 1)(None)


class BallFunction:
    """An expression in z as a function on balls, for a stage count that may be astronomical."""

    def __init__(self, expression: sp.Expr, stages: int) -> None:
        self._stages = stages
        self._function = self._compile(sp.sympify(expression))

    def __call__(self, point: arb | acb | None) -> Any:
        """Return a ball that contains the value."""
        return self._function(point)

    def _compile(self, node: sp.Expr) -> Callable[[Any], Any]:
        function = self._translate(node)
        if node.has(z):
            return function
        constant = function(None)
        return lambda _: constant

    def _integer(self, node: sp.Expr) -> int | None:
        value = node.xreplace({s: sp.Integer(self._stages)}) if node.is_polynomial(s) else node
        return int(value) if value.is_Integer else None

    def _translate(self, node: sp.Expr) -> Callable[[Any], Any]:
        if node == z:
            return lambda point: point
        if node == s or node.is_Rational:
            number = fmpq(self._stages) if node == s else fmpq(node.p, node.q)
            return lambda _: arb(number)
        if node in (sp.pi, sp.E):
            return lambda _: arb.pi() if node == sp.pi else arb.const_e()
        kind = _HELD.get(node.func, node.func)
        if kind in (T, U) and (degree := self._integer(node.args[0])) is not None:
            argument = self._compile(node.args[1])
            return lambda point: chebyshev(kind, degree, argument(point))
        if node.is_Pow and (power := self._integer(node.exp)) is not None:
            base = self._compile(node.base)
            return lambda point: base(point) ** power
        if node.is_Add or node.is_Mul or node.is_Pow:
            parts = [self._compile(argument) for argument in node.args]
            join = operator.add if node.is_Add else operator.mul if node.is_Mul else operator.pow
            return lambda point: reduce(join, [part(point) for part in parts])
        if node.func in _BALL_FUNCTIONS:
            argument = self._compile(node.args[0])
            return lambda point: getattr(argument(point), node.func.__name__)()
        if node.has(s) and self._stages <= _LARGEST_EXPANDED:
            return self._compile(at_stage(node, self._stages))
        raise Undecided(f"{node} cannot be evaluated in ball arithmetic")


def fraction(point: arb) -> sp.Rational:
    """Return the midpoint of a ball, exactly."""
    mantissa, exponent = point.mid().man_exp()
    return sp.Integer(int(mantissa)) * sp.Integer(2) ** int(exponent)
