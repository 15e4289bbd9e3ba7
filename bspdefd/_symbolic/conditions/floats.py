"""Moving a scheme that was typed in floats to the nearest one that meets its equalities.

Only what depends on a rounded float moves, and only within its rounding error. The verifier then
decides the moved scheme exactly, so nothing here has to be rigorous.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy as sp
from flint import fmpq_poly

from bspdefd._symbolic.algebra.budget import OutOfTime, Undecided, allowance, within
from bspdefd._symbolic.algebra.evaluation import at_stage
from bspdefd._symbolic.algebra.fields import as_rational
from bspdefd._symbolic.algebra.quotient import horner, to_fmpq
from bspdefd._symbolic.algebra.regions import real_roots
from bspdefd._symbolic.algebra.rounding import ROUNDING, Nearest, rational, simplest
from bspdefd._symbolic.conditions.ratio import ratios
from bspdefd.symbols import z

Values = Mapping[float | sp.Float, sp.Rational]
Lists = list[list[sp.Expr]]
_NUDGE = sp.Rational(1, 2**60)
_HIGHEST_DEGREE = 64


class Floats:
    """The rounded floats of a declaration. Their errors are relative, but at least of ``unit``."""

    def __init__(self, floats: Sequence[float | sp.Float], unit: sp.Expr | int = 0) -> None:
        self.typed = {x: rational(x) for x in floats}
        self._sizes = {x: max(abs(value), unit) for x, value in self.typed.items()}
        least = sp.Rational(1, 100)
        self.values = {
            x: simplest(v, max(self._sizes[x], least if abs(v) > 1e-5 else 0))
            for x, v in self.typed.items()
        }

    def notes(self) -> list[str]:
        """Say which were taken for simple fractions."""
        pairs = sorted(
            {(float(self.typed[x]), v) for x, v in self.values.items() if v != self.typed[x]}
        )
        return [f"{typed!r} was moved to {value}" for typed, value in pairs]

    def measured(self, build: Callable[[Values], Lists]) -> tuple[Lists, Lists]:
        """Return the lists that ``build`` makes, and the scale of each entry's rounding error."""
        lists = build(self.values)
        scales: Lists = [[sp.S.Zero] * len(entries) for entries in lists]
        draw = random.Random(0)
        for _ in range(4):
            # Floats of one value are nudged alike, so that what cancels exactly still does.
            shifts = {
                v: draw.randrange(64, 128) * draw.choice((-1, 1))
                for v in sorted(self.values.values())
            }
            nudged = {
                x: v + _NUDGE * shifts[v] * self._sizes[x] / 64 for x, v in self.values.items()
            }
            for own, entries, others in zip(scales, lists, build(nudged), strict=True):
                if len(others) != len(entries):
                    others = (
                        [x * (1 + _NUDGE) for x in entries]
                        if len(others) < len(entries)
                        else others
                    )
                for k, (x, other) in enumerate(zip(entries, others, strict=False)):
                    own[k] = max(own[k], abs((other - x).n(8) / _NUDGE) if other != x else 0)
        return lists, scales


def attempt(move: Callable[[], Any]) -> Any:
    """Return what ``move`` does, or None if the declaration is beyond it."""
    try:
        with allowance(3):
            return within(10, move)
    except (Undecided, OutOfTime, ZeroDivisionError):
        return None


def moved_note(name: str, old: Sequence[sp.Expr], new: Sequence[sp.Expr], why: str) -> list[str]:
    """Say how far some numbers moved, if they did."""
    pairs = zip(
        [*old, *[0] * len(new)], [*new, *[0] * len(old)][: max(len(old), len(new))], strict=False
    )
    distance = max(abs(sp.sympify(a - b).n(5)) if a != b else 0 for a, b in pairs)
    return [f"{name} moved by {float(distance):.1e}, so that {why}"] if distance else []


def _coefficients(function: sp.Expr) -> Lists:
    """Return those of the numerator and of the denominator, whose lowest is 1."""
    (ratio,) = ratios([at_stage(function, 1)])
    if (
        not ratio.is_rational
        or max(ratio.numerator.degree, ratio.denominator.degree) > _HIGHEST_DEGREE
    ):
        raise Undecided("it is not a rational function of low degree")
    unit = ratio.denominator.taylor(ratio.denominator.order_at_zero)
    return [
        [c / unit for c in part.coefficients()] for part in (ratio.numerator, ratio.denominator)
    ]


def _quotient(top: Sequence[sp.Expr], bottom: sp.Expr) -> sp.Expr:
    return sp.Add(*(c * z**k for k, c in enumerate(top))) / bottom


def _trimmed(top: list[sp.Expr], scales: list[sp.Expr], bottom: list[sp.Expr]) -> list[sp.Expr]:
    """Return a numerator without the highest coefficients that are rounding errors."""
    top = list(top)
    while len(top) > 1 and (scale := scales[len(top) - 1]):
        beside = abs(bottom[len(top) - 1]) if len(top) <= len(bottom) else 0
        if abs(top[-1].n(8)) > ROUNDING * max(scale, beside):
            break
        top.pop()
    return top


def _to_order(top: list[sp.Expr], bottom: list[sp.Expr], scales: list[sp.Expr]) -> tuple[Any, ...]:
    """Return how many equalities can be met, the order among them, and the moved coefficients."""
    m, nearest = len(top), Nearest([*top, *bottom], scales)
    order = -1
    for k in range(m + len(bottom)):
        below = [-1 / sp.factorial(k - j) if j <= k else 0 for j in range(len(bottom))]
        if not nearest.meet([int(j == k) for j in range(m)] + below):
            break
        order = k
    ends = ([0] * (m - 1) + [1] + [0] * (m - 1) + [side] for side in (1, -1))
    level = m == len(bottom) > 1 and any(map(nearest.meet, ends))
    return order + level, order, nearest.values[:m], nearest.values[m:]


def _pole_of(bottom: Sequence[sp.Expr]) -> sp.Expr | None:
    """Return g if the denominator is (1 - g z)^n, with n > 1."""
    n = len(bottom) - 1
    if n < 2 or not all(c.is_Rational for c in bottom):
        return None
    g = -bottom[1] / n
    return g if list(bottom) == _power(g, n) else None


def _power(g: sp.Expr, n: int) -> list[sp.Expr]:
    return [math.comb(n, k) * (-g) ** k for k in range(n + 1)]


def _with_one_pole(
    top: list[sp.Expr], g: sp.Rational, n: int
) -> tuple[list[sp.Expr], sp.Expr] | None:
    """Return the numerator and the nearest g with which (1 - g z)^n gains an order."""
    weights = [
        [
            sp.Integer(math.comb(n, j) * (-1) ** j) / sp.factorial(k - j)
            for j in range(min(k, n) + 1)
        ]
        for k in range(len(top) + 1)
    ]
    equation = fmpq_poly(list(map(to_fmpq, weights[-1])))
    roots = [root for factor, _ in equation.factor()[1] for root in real_roots(factor)]
    near = next((root for root in roots if abs((root - g).n(5)) <= 10 * ROUNDING * abs(g)), None)
    return near and ([sp.expand(horner(row, near)) for row in weights[:-1]], near)


def _moved_A(
    lists: Lists, scales: Lists
) -> tuple[list[sp.Expr], list[sp.Expr], sp.Expr | None, int]:
    """Return the numerator, the denominator, g if that is a power of 1 - g z, and the order.

    The denominator is kept if it can be, and else its one pole, since each pole costs a factor.
    """
    top, bottom = _trimmed(lists[0], scales[0], lists[1]), lists[1]
    own = scales[0][: len(top)]
    count, order, *free = _to_order(top, bottom, [*own, *scales[1]])
    g = _pole_of(bottom)
    if (fixed := _to_order(top, bottom, [*own, *[0] * len(bottom)]))[0] >= count:
        return fixed[2], bottom, g, fixed[1]
    if g is not None and order >= len(top) and (found := _with_one_pole(top, g, len(bottom) - 1)):
        return found[0], _power(found[1], len(bottom) - 1), found[1], order
    return free[0], free[1], None, order


def _is_near(first: sp.Expr, second: sp.Expr) -> bool:
    points = [sp.Rational(*pair) for pair in ((-3, 7), (-31, 13), (-1013, 17), (1, 11))]
    pairs = [[at_stage(f, 3).subs(z, point).n(30) for f in (first, second)] for point in points]
    return all(b.is_real and a.is_real and abs(a - b) <= 1e-11 * abs(b) for a, b in pairs)


def rational_functions(
    floats: Floats, A: Callable[[Values], sp.Expr], B: Callable[[Values], sp.Expr] | None
) -> tuple[sp.Expr, sp.Expr, list[str]]:
    """Return A, B and what moved, for rational functions. B is (A - 1)/z if it is None."""
    new_A = old_A = A(floats.values)
    (top, bottom), scales = floats.measured(lambda values: _coefficients(A(values)))
    new_top, new_bottom, g, order = (
        _moved_A([top, bottom], scales) if bottom[0] else (top, bottom, None, -1)
    )
    why = f"A agrees with exp to order {order}" if order > 0 else "A meets its equalities"
    notes = moved_note("the coefficients of A", [*bottom, *top], [*new_bottom, *new_top], why)

    def denominator(weights: list[sp.Expr], pole: sp.Expr | None) -> sp.Expr:
        return _quotient(weights, 1) if pole is None else (1 - pole * z) ** (len(weights) - 1)

    if notes:
        new_A = _quotient(new_top, denominator(new_bottom, g))
    if B is None:
        return new_A, (new_A - 1) / z, notes
    old_B = B(floats.values)
    (above, below), (sizes, others) = floats.measured(lambda values: _coefficients(B(values)))
    if not any([*sizes, *others]):
        return new_A, old_B, notes
    if order >= 1 and _is_near(old_B, (old_A - 1) / z):
        if not notes and sp.cancel(old_B - (old_A - 1) / z) == 0:
            return new_A, old_B, notes
        return new_A, (new_A - 1) / z, [*notes, "B was moved to (A - 1)/z"]
    zeros = next(k for k, c in enumerate(below) if c)
    if any(
        abs(c.n(8)) > ROUNDING * max(x, bool(x)) for c, x in zip(above[:zeros], sizes, strict=False)
    ):
        return new_A, old_B, notes
    new_below, pole = below[zeros:], _pole_of(below[zeros:])
    new_above = _trimmed(above[zeros:], sizes[zeros:], new_below)
    if new_above and abs((new_above[0] - 1).n(8)) <= ROUNDING:
        new_above[0] = sp.S.One
    if new_below == bottom:
        new_below, pole = new_bottom, g
    elif g is not None and new_below == _power(-bottom[1] / (len(bottom) - 1), len(new_below) - 1):
        new_below, pole = _power(g, len(new_below) - 1), g
    shifted = [*[0] * zeros, *new_below, *[0] * zeros, *new_above]
    why = (
        "B(0) = 1 and it keeps the poles of A"
        if new_below != below[zeros:]
        else "B meets its equalities"
    )
    more = moved_note("the coefficients of B", [*below, *above], shifted, why)
    return (
        new_A,
        _quotient(new_above, denominator(new_below, pole)) if more else old_B,
        notes + more,
    )


def normalised(A: sp.Expr, B: sp.Expr, count: int) -> tuple[sp.Expr, sp.Expr, list[str]]:
    """Return any A and B rescaled so that A(0) = A'(0) = B(0) = 1 for the member ``count``."""

    def start(function: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        found = ratios([at_stage(function, count)])[0].near_zero()
        if found is None:
            raise ZeroDivisionError
        return found

    def unit(value: sp.Expr) -> sp.Expr:
        return value if as_rational(value) != 1 and abs((value - 1).n(5)) <= ROUNDING else sp.S.One

    value, slope = start(A)
    height, pace, notes = unit(value), unit(slope / value), []
    is_tied = sp.Mul(B, z) == A - 1
    if (height, pace) != (1, 1):
        A = A.xreplace({z: z / pace}) / height
        notes += moved_note("A", [height, pace], [1, 1], "A(0) = A'(0) = 1")
        B = (A - 1) / z if is_tied else B
    height = unit(start(B)[0])
    return A, B / height, notes + moved_note("B", [height], [1], "B(0) = 1")


def multistep(coefficients: Lists, scales: Lists) -> tuple[list[sp.Expr], list[str]]:
    """Return the moved coefficients of δ, and what moved."""
    (old,), (sizes,) = coefficients, scales
    largest, count = max(abs(d.n(8)) for d in old), len(old)
    nearest = Nearest(old, [x and max(x, largest / 100) for x in sizes])
    order = -1
    while order < count and nearest.meet(
        [j ** (order + 1) for j in range(count)], -int(order == 0)
    ):
        order += 1
    # Roots on the circle stay there if δ(-1) = 0, or if δ is its own mirror image.
    nearest.meet([(-1) ** j for j in range(count)])
    if all(abs((a + b).n(8)) <= ROUNDING * largest for a, b in zip(old, old[::-1], strict=True)):
        for k in range(count // 2 + 1):
            nearest.meet([(j == k) + (j == count - 1 - k) for j in range(count)])
    why = f"it has order {order}" if order > 0 else "it meets its equalities"
    return nearest.values, moved_note("the coefficients of δ", old, nearest.values, why)


def thetas(values: Lists, scales: Lists) -> tuple[list[sp.Expr], list[str]]:
    """Return the moved parameters of a θ-scheme, and what moved."""
    nearest, notes = Nearest(values[0], [int(bool(x)) for x in scales[0]]), []
    half = sp.S.Half
    for why, row, target in (
        ("θ1 = 1/2", [1, 0, 0, 0, 0, 0], half),
        ("θ2 = 1/2", [0, 1, 0, 0, 0, 0], half),
        ("θ3 = 1 - θ5", [0, 0, 1, 0, 1, 0], 1),
        ("θ4 = 1 - θ5", [0, 0, 0, 1, 1, 0], 1),
        ("θ6 = θ5", [0, 0, 0, 0, 1, -1], 0),
    ):
        before = nearest.values
        nearest.meet(row, target)
        names = [f"θ{k + 1}" for k in range(6) if before[k] != nearest.values[k]]
        notes += moved_note(" and ".join(names), before, nearest.values, why)
    return nearest.values, notes
