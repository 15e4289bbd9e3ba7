"""A stability function for one stage count, as an exact numerator and denominator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb

from bspdefd._symbolic.algebra.evaluation import Jacobi, Orthogonal, Sealed, T, U, evaluate
from bspdefd._symbolic.algebra.exact import simplified
from bspdefd._symbolic.algebra.exponential import ExponentialSum
from bspdefd._symbolic.algebra.fields import as_rational, sign
from bspdefd._symbolic.algebra.polynomial import Polynomial, field_of
from bspdefd._symbolic.algebra.quotient import leaves
from bspdefd._symbolic.algebra.sizes import HIGHEST_DEGREE, TooLarge
from bspdefd.symbols import z

_MOST_BITS_IN_ALL = 2**30


@dataclass(frozen=True)
class Ratio:
    """Two `Polynomial` without a common factor, or two `ExponentialSum`."""

    numerator: Any
    denominator: Any

    @property
    def is_rational(self) -> bool:
        """Whether both parts are polynomials."""
        return isinstance(self.numerator, Polynomial)

    def near_zero(self) -> tuple[sp.Expr, sp.Expr] | None:
        """Return the value and the slope at 0, or None if there is a pole."""
        order, zeros = self.denominator.order_at_zero, self.numerator.order_at_zero
        if zeros is not None and zeros < order:
            return None
        n0, n1, d0, d1 = (
            part.taylor(order + k) for part in (self.numerator, self.denominator) for k in (0, 1)
        )
        return simplified(n0 / d0), simplified((n1 * d0 - n0 * d1) / d0**2)

    def at_infinity(self) -> tuple[sp.Expr, sp.Expr]:
        """Return (n, c) such that it is about c z^n as z -> -oo; n is infinite for exponentials."""
        if self.numerator.order_at_zero is None:
            return -sp.oo, sp.S.Zero
        (a, n, c), (b, m, d) = self.numerator.at_infinity(), self.denominator.at_infinity()
        growth = sp.Integer(n - m) if a == b else sp.oo if a < b else -sp.oo
        return growth, simplified(c / d)

    @property
    def precision(self) -> int:
        """The bits that evaluation needs."""
        return int(max(self.numerator.precision, self.denominator.precision))

    def balls(self) -> Callable[[arb], arb]:
        """Return the function on balls other than 0, at the working precision."""
        numerator, denominator = self.numerator.balls(), self.denominator.balls()
        return lambda point: numerator(point) / denominator(point)


def _require_modest(*parts: Polynomial, power: int = 1) -> None:
    degree = power * max(part.degree for part in parts)
    if degree > HIGHEST_DEGREE:
        raise TooLarge(f"A or B has degree {degree} or more in z; the limit is {HIGHEST_DEGREE}")
    if (bits := degree * power * max(part.bits for part in parts)) > _MOST_BITS_IN_ALL:
        raise TooLarge(
            f"the coefficients of A or B take {bits >> 23} MB; "
            f"the limit is {_MOST_BITS_IN_ALL >> 23}"
        )


class _Fraction:
    """Arithmetic on quotients of polynomials."""

    def __init__(self, top: Polynomial, bottom: Polynomial) -> None:
        _require_modest(top, bottom)
        if bottom.degree < 0:
            raise ZeroDivisionError
        common = bottom if bottom.degree == 0 else top.gcd(bottom)
        self.top, self.bottom = top // common, bottom // common

    def _lift(self, other: _Fraction | int) -> _Fraction:
        if isinstance(other, _Fraction):
            return other
        return _Fraction(self.top.like([other]), self.top.like([1]))

    def __add__(self, other: _Fraction | int) -> _Fraction:
        other = self._lift(other)
        return _Fraction(
            self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom
        )

    def __sub__(self, other: int) -> _Fraction:
        return self + -other

    def __mul__(self, other: _Fraction | int) -> _Fraction:
        other = self._lift(other)
        return _Fraction(self.top * other.top, self.bottom * other.bottom)

    def __pow__(self, power: int) -> _Fraction:
        top, bottom = (self.top, self.bottom) if power >= 0 else (self.bottom, self.top)
        _require_modest(top, bottom, power=abs(power))
        return _Fraction(top ** abs(power), bottom ** abs(power))


def ratios(expressions: Sequence[sp.Expr]) -> list[Ratio]:
    """Return functions of z in one arithmetic. Raises ZeroDivisionError if one is not defined."""
    if any(expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo) for expression in expressions):
        raise ZeroDivisionError
    if all(map(is_rational, expressions)):
        return _rational(expressions)
    return list(map(_exponential, expressions))


def is_rational(expression: sp.Expr) -> bool:
    """Return whether ``expression`` is written as a rational function of z."""
    return all(
        is_rational(leaf.args[-1]) if isinstance(leaf, Orthogonal) else leaf == z
        for leaf in leaves(expression)
        if z in leaf.free_symbols
    )


def _folded(node: sp.Expr) -> sp.Expr:
    """Return ``node`` with its constants as rationals where they are, as tanh(2 acosh(3))^2 is."""
    if z not in node.free_symbols:
        value = as_rational(node)
        return node if value is None else value
    if node.is_Add or node.is_Mul:
        varying = [part for part in node.args if z in part.free_symbols]
        constant = node.func(*(part for part in node.args if z not in part.free_symbols))
        return node.func(_folded(constant), *map(_folded, varying))
    if node.is_Pow or isinstance(node, Orthogonal):
        return node.func(*map(_folded, node.args))
    return node


def _rates(expressions: Sequence[sp.Expr]) -> set[sp.Expr]:
    """Return the slopes of the linear arguments of orthogonal polynomials."""
    arguments = (node.args[-1] for node in sp.Tuple(*expressions).atoms(Orthogonal))
    slopes = (x.coeff(z) for x in arguments if z in x.free_symbols)
    return {slope for slope in slopes if slope.is_number and slope != 0}


def _rational(expressions: Sequence[sp.Expr]) -> list[Ratio]:
    expressions = list(map(_folded, expressions))
    constants, slopes = [], [sp.S.One]
    for expression in expressions:
        nodes = sp.preorder_traversal(expression)
        for node in nodes:
            if z not in node.free_symbols:
                constants.append(node)
                nodes.skip()
            elif node.is_Add and (slope := node.coeff(z)).is_Rational and slope != 0:
                slopes.append(abs(slope))
    field = field_of(constants)
    # Powers of a long fraction are what makes a many-stage polynomial heavy, so it is scaled away.
    scale = sp.S.One if field else max(slopes, key=lambda slope: slope.p * slope.q)
    if field and len(rates := _rates(expressions)) == 1 and sign(rate := rates.pop()) > 0:
        scale = rate if rate.is_Rational else Sealed(rate)
    one = Polynomial.of([1], field, scale)

    def leaf(node: sp.Expr) -> _Fraction:
        return _Fraction(one.like([0, 1] if node == z else [node]), one)

    fractions = [evaluate(expression, leaf) for expression in expressions]
    return [Ratio(fraction.top, fraction.bottom) for fraction in fractions]


def _exponential(expression: sp.Expr) -> Ratio:
    expression = expression.replace(T, sp.chebyshevt).replace(U, sp.chebyshevu)
    expression = expression.replace(Jacobi, sp.jacobi)
    expression = expression.rewrite([sp.sinh, sp.cosh, sp.tanh], sp.exp)
    top, bottom = map(ExponentialSum, sp.together(expression).as_numer_denom())
    if bottom.order_at_zero is None:
        raise ZeroDivisionError
    return Ratio(top, bottom)
