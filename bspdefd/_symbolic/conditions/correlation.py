"""The correlation limit of a backward step: how strongly z may enter through its gradient.

For the driver ρ sqrt(2k) z_x, take the mode exp(i (p x + m w)), and let a = p sqrt(2 k dt),
b = m sqrt(dt). Over j steps E is r^j with r = exp(-b^2/2), and E[. dW] is i j b r^j. The step's
determinant is then a real polynomial in r ζ, mu = a^2/2 and c = ρ a b, and a mode grows if it has
a root with |ζ| < 1. The three are tied by c^2 = -4 ρ^2 mu log(r).

Putting a larger, rational function for -log(r) can only lower the limit. What is left is a
question on polynomials in c and r, and one rational point decides each region of their plane.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp
from flint import ctx

from bspdefd._symbolic.algebra.budget import spend
from bspdefd._symbolic.algebra.fields import Element, field_with
from bspdefd._symbolic.algebra.projection import jury, open_points
from bspdefd._symbolic.algebra.quotient import coefficients
from bspdefd._symbolic.conditions.plane import largest_step
from bspdefd._symbolic.conditions.step import Step, dt

_STEPS = 500
_X, _c, _r, _mu = sp.symbols("X c r mu", cls=sp.Dummy)
# Lobatto's rule with four points, which overestimates the integral of 1/x from r to 1.
_LOGARITHM = (1 - _r) * (1 + 1 / _r + 25 * (1 + _r) / (1 + 3 * _r + _r**2)) / 12


def determinant(step: Step) -> sp.Expr:
    """Return the step's determinant in X = r ζ, mu and c; at b = 1, since b enters only by c."""
    matrix = sp.zeros(2)
    for row, equation in enumerate(step):
        for term in equation.terms:
            value = term.coefficient.subs(dt, 1) * _X**term.level
            value *= (_mu if term.matrix == "K" else 1) * (
                sp.I * term.level if term.weighted else 1
            )
            if term.field != "G":
                matrix[row, int(term.field != "y")] += value * (
                    sp.I * _c if term.field == "F" else 1
                )
    return sp.expand(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])


def _has_no_root_inside(weights: list[Any]) -> Any:
    """Return Schur and Cohn's margins, which are all positive if no root has |ζ| <= 1."""
    while len(weights) > 1:
        ratio = weights[-1] / weights[0]
        yield 1 - abs(ratio)
        weights = [a - ratio * b for a, b in zip(weights[:-1], weights[:0:-1], strict=True)]


def _guess(polynomial: sp.Expr, step_limit: sp.Expr) -> float:
    """Return a ρ at which some sampled mode grows, or 1."""
    weights = sp.lambdify((_c, _mu), [w.n(17) for w in sp.Poly(polynomial, _X).all_coeffs()[::-1]])
    a = np.sqrt(2 * np.geomspace(1e-5, min(float(step_limit), 1e7), 400))
    b = np.concatenate([np.geomspace(1e-4, 0.1, 20), np.linspace(0.11, 4, 160)])[:, None]
    a, r = np.concatenate([a, -a]), np.exp(-(b**2) / 2)
    low, high = 0.0, 1.0
    while high - low > 0.25 / _STEPS:
        rho = (low + high) / 2
        scaled = [w * r**k for k, w in enumerate(weights(rho * a * b, a**2 / 2))]
        with np.errstate(all="ignore"):
            grows = any((margin < -1e-7).any() for margin in _has_no_root_inside(scaled))
        low, high = (low, rho) if grows else (rho, high)
    return high


def _holds(polynomial: sp.Expr, step_limit: sp.Expr, rho: sp.Rational) -> bool:
    mu = _c**2 / (4 * rho**2 * _LOGARITHM)
    parts = [polynomial.xreplace({_X: _X * _r, _mu: mu})] + [step_limit - mu] * (
        step_limit != sp.oo
    )
    field = field_with(parts, _X, _c, _r)
    whole, *allowed = (field.element(part, _X, _c, _r) for part in parts)
    weights = coefficients(whole.top, 0)
    curves = [field.norm(curve) for curve in (*jury(weights), *(room.top for room in allowed))]
    if any(curve.is_zero() for curve in curves):
        return False

    def is_stable(point: dict[int, Any]) -> bool:
        spend(1e-3, "testing the regions")
        values = [Element(field, weight.subs(point)) for weight in weights]
        rooms = [Element(field, room.top.subs(point), room.bottom.subs(point)) for room in allowed]
        for bits in (128, 1024, 8192):
            with ctx.workprec(bits):
                if any(room.ball() < 0 for room in rooms):
                    return True
                margins = _has_no_root_inside([value.ball() for value in values])
                doubt = next((margin for margin in margins if not margin > 0), None)
                if doubt is None or doubt < 0:
                    return doubt is None
        return False

    return all(map(is_stable, open_points(curves, [1, 2], (0, 1))))


def correlation_limit(step: Step, step_limit: sp.Expr) -> float:
    """Return a ρ up to which it is proved that no mode grows, for any step within the limit."""
    if step_limit == 0:
        return 0.0
    polynomial = determinant(step)
    return largest_step(
        lambda k: _holds(polynomial, step_limit, sp.Rational(k, _STEPS)),
        _guess(polynomial, step_limit),
        _STEPS,
    )
