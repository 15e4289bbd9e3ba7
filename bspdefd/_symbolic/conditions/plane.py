"""What is asked of one A and B beyond Assumption 3.3: their order, and A in the complex plane."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import sympy as sp
from flint import acb, arb, ctx

from bspdefd._symbolic.algebra.budget import OutOfWork, Undecided
from bspdefd._symbolic.algebra.evaluation import ball, rounded_down, with_values
from bspdefd._symbolic.algebra.fields import field_with, precisions, sign
from bspdefd._symbolic.algebra.polynomial import Polynomial
from bspdefd._symbolic.algebra.quotient import coefficients
from bspdefd._symbolic.conditions.ratio import Ratio, ratios
from bspdefd._symbolic.conditions.verdict import Witness
from bspdefd.symbols import z


def linear_order(A: Ratio) -> sp.Expr:
    """Return the largest p with A(z) = exp(z) + O(z^(p+1)): 0 if there is none, or oo."""
    top, bottom = A.numerator, A.denominator
    zeros = bottom.order_at_zero
    if not A.is_rational:
        lowest = type(top)(top.expression - bottom.expression * sp.exp(z)).order_at_zero
        return sp.oo if lowest is None else max(lowest - zeros - 1, 0)
    below = []
    for k in itertools.count():
        below.append(bottom.taylor(k))
        if sign(top.taylor(k) - sum(c / sp.factorial(k - j) for j, c in enumerate(below))):
            break
    return max(k - zeros - 1, 0)


def general_order(A: sp.Expr) -> int:
    """Return the same for general values of the parameters in a rational A."""
    symbols = [z, *sorted(A.free_symbols - {z}, key=str)]
    A = with_values(A, {})
    function = field_with([A], *symbols).element(A, *symbols)
    top, bottom = (coefficients(part, 0) for part in (function.top, function.bottom))
    for k in itertools.count():
        series = sum(
            (c / math.factorial(k - j) for j, c in enumerate(bottom[: k + 1])), bottom[0] * 0
        )
        if bottom[0].is_zero() or series != (top[k] if k < len(top) else 0):
            break
    return max(k - 1, 0)


def _without_exponential(A: Ratio) -> tuple[Ratio, int]:
    """Return R and the sign of a, for A = R(z) exp(a z). On the imaginary axis |A| = |R|."""
    if A.is_rational:
        return A, 0
    top, bottom = A.numerator.split(), A.denominator.split()
    if top is None or bottom is None:
        raise Undecided("A is not a rational function times one exponential")
    return ratios([top[1] / bottom[1]])[0], sign(top[0] - bottom[0])


def _slack(R: Ratio) -> Polynomial:
    """Return |D|^2 - |N|^2 on the imaginary axis, as a polynomial in z^2 <= 0."""
    gap = R.denominator * R.denominator.reflected() - R.numerator * R.numerator.reflected()
    return gap.in_square()


def imaginary_interval(A: Ratio) -> sp.Expr:
    """Return the largest y with |A| <= 1 on [-iy, iy]; rounded down, unless it is simple."""
    slack = _slack(_without_exponential(A)[0])
    if (order := slack.order_at_zero) is None:
        return sp.oo
    if sign(slack.taylor(order)) * (-1) ** order < 0:
        return sp.S.Zero
    slack = slack.without_origin()
    for bits in precisions():
        with ctx.workprec(bits):
            real = [root.real for root, count in slack.roots() if root.imag == 0 and count % 2]
            if any(root.contains(0) for root in real):
                continue
            if (first := max((x for x in real if x < 0), key=arb.mid, default=None)) is None:
                return sp.oo
            return _simple_root(slack, first) or rounded_down((-first).sqrt(), 12)
    raise AssertionError("precisions() does not end")


def _simple_root(slack: Polynomial, root: arb) -> sp.Expr | None:
    """Return sqrt(-root) in radicals, if it solves a short linear or quadratic factor."""
    weights = slack.coefficients()
    if len(weights) > 40 or not all(c.is_Rational for c in weights):
        return None
    for factor, _ in sp.Poly(weights[::-1], z).factor_list()[1]:
        if factor.degree() <= 2 and len(str(factor.as_expr())) < 40:
            for exact in factor.real_roots(radicals=True):
                if ball(exact).overlaps(root):
                    return sp.sqrt(-exact)
    return None


def _at(text: str, point: complex) -> Witness:
    witness = Witness(f"{text} z = {point.real + 0.0:.6g} {point.imag:+.6g}i")
    witness.z = point
    return witness


def not_a_stable(A: Ratio) -> Witness | None:
    """Return why |A| <= 1 fails somewhere in Re z <= 0, if it does."""
    try:
        R, rate = _without_exponential(A)
    except Undecided:
        with ctx.workprec(A.precision):
            value = A.balls()
            for k, turn in itertools.product(range(-40, 160), (1j, -1, 1j - 1)):
                if abs(value(acb(point := turn * 1.1**k))) > 1:
                    return _at("|A| > 1 at", complex(point))
        raise
    if rate < 0 or (rate == 0 and R.numerator.degree > R.denominator.degree):
        return Witness.at("|A| is unbounded", -sp.oo, None)
    if (reach := imaginary_interval(R)) != sp.oo:
        return _at("|A| > 1 just past", 1j * float(reach))
    # No pole is on the axis, so each ball ends up on one side of it.
    for bits in precisions():
        with ctx.workprec(bits):
            poles = [root for root, _ in R.denominator.roots() if not root.real > 0]
            if all(pole.real < 0 for pole in poles):
                break
    if poles and not R.numerator.is_exact and R.numerator.balls()(poles[0]).contains(0):
        raise Undecided("A may be 0/0 in the left half-plane")
    return _at("A has a pole at", complex(poles[0])) if poles else None


def not_l_stable(A: Ratio) -> Witness | None:
    """Return why A is not both A-stable and 0 at -oo, if it is not."""
    growth, limit = A.at_infinity()
    if growth == 0:
        shown = limit if len(str(limit)) < 30 else limit.n(6)
        return Witness.at(f"A tends to {shown}", -sp.oo, None)
    return Witness.at("|A| is unbounded", -sp.oo, None) if growth > 0 else not_a_stable(A)


def _variance_parts(A: Ratio, B: Ratio) -> tuple[Any, Any]:
    """Return 1 - A^2 and 2 z B^2, over their common denominator, which is a square."""
    if A.is_rational != B.is_rational:
        raise Undecided("A and B are not of one kind")
    N, D = A.numerator, A.denominator
    noise = B.numerator * D
    return (D - N) * (D + N) * B.denominator * B.denominator, noise * noise * N.like([0, 2])


def changes_the_measure(A: Ratio, B: Ratio) -> Witness | None:
    """Return the first term by which A^2 - 2 z B^2 differs from 1, if it does."""
    loss, gain = _variance_parts(A, B)
    if (order := (loss + gain).order_at_zero) is None:
        return None
    zeros = [f.denominator.order_at_zero for f in (A, B)]
    unit = A.denominator.taylor(zeros[0]) * B.denominator.taylor(zeros[1])
    value = -(loss + gain).taylor(order) / unit**2
    shown = value if value.is_Rational and len(str(value)) < 30 else value.n(6)
    witness = Witness(f"it is 1 + ({shown}) z^{order - 2 * sum(zeros)} near z = 0")
    witness.z = 0.0
    return witness


_STEPS = 1000


def correlation_limit(A: Ratio, B: Ratio, length: sp.Expr, at_most: float = 1.0) -> float:
    """Return a ρ for which A^2 - 2 ρ^2 z B^2 <= 1 is proved on [-length, 0], within 0.003."""
    loss, gain = _variance_parts(A, B)

    def holds(step: int) -> bool:
        slack = loss + gain * gain.like([sp.Rational(step, _STEPS) ** 2])
        if (order := slack.order_at_zero) is None:
            return True
        if sign(slack.taylor(order)) * (-1) ** order < 0:
            return False
        return slack.first_zero(length) is None

    guess = min(_sampled(A, B, length), at_most)
    try:
        return largest_step(holds, guess, _STEPS)
    except OutOfWork:
        raise
    except Undecided:
        # At the limit itself the bound is touched, which balls cannot confirm.
        return largest_step(holds, max(guess - 1 / _STEPS, 0), _STEPS)


def largest_step(holds: Callable[[int], bool], guess: float, steps: int) -> float:
    """Return the largest k/steps, up to ``guess``, for which ``holds(k)``; or 0."""
    failed, gap = min(math.floor(guess * steps + 1e-6), steps) + 1, 1
    while (proved := max(failed - gap, 0)) and not holds(proved):
        failed, gap = proved, 2 * gap
    while failed - proved > 1:
        middle = (proved + failed) // 2
        proved, failed = (middle, failed) if holds(middle) else (proved, middle)
    return proved / steps


def _sampled(A: Ratio, B: Ratio, length: sp.Expr) -> float:
    """Return the least ρ that some points allow, which is no less than the limit."""
    with ctx.workprec(max(A.precision, B.precision)):
        a, b = A.balls(), B.balls()

        def allowed(t: arb) -> float:
            square = (1 - a(-t) ** 2) / (2 * t * b(-t) ** 2)
            return float(square) if square.is_finite() else 1.0

        end = arb(2) ** 40 if length == sp.oo else ball(length).lower()
        points = [end * arb(2) ** (-k / 4) for k in range(200)]
        points += [end * (1 - arb(2) ** (-k / 4)) for k in range(1, 60)]
        best = min(points, key=allowed)
        for width in (0.2, 0.02):
            best = min(
                (min((best * (1 + width * k / 10)).mid(), end) for k in range(-10, 11)), key=allowed
            )
        return math.sqrt(max(allowed(best), 0.0))
