"""The stability of a backward step, from its action on one eigenmode K v = λ M v.

A Fourier mode in w turns E into a factor in (0, 1], and E[. dW] only feeds y into z. So the
amplification matrix is triangular, its eigenvalues are those of the single equations, and they are
largest for the mode that is constant in w.
"""

from __future__ import annotations

import itertools
from typing import Any

import sympy as sp

from bspdefd._symbolic.algebra.exact import positive, simplified
from bspdefd._symbolic.conditions.step import Equation, Step, dt
from bspdefd._symbolic.conditions.verdict import Condition, in_words, judge

mu = sp.Dummy("mu", nonnegative=True)
"""The step times the eigenvalue."""

Bound = tuple[sp.Expr, Any]
"""A bound on mu, and the condition on the parameters under which it applies."""


def level_weights(equation: Equation) -> list[sp.Expr]:
    """Return c_j(mu), where the eigenmode of the unknown u obeys sum_j c_j u_j = 0."""
    weights = [sp.S.Zero] * (1 + max((term.level for term in equation.terms), default=1))
    for term in equation.terms:
        if term.field == equation.unknown and not term.weighted:
            weights[term.level] += term.coefficient.subs(dt, 1) * (mu if term.matrix == "K" else 1)
    return weights


def _margins(equation: Equation) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return the (a, b) such that the factor -c_1/c_0 is in [-1, 1] while all a + b mu >= 0."""
    now, later = level_weights(equation)
    margins = [sp.expand(now + later), sp.expand(now - later)]
    sign = -1 if now.subs(mu, 0).is_negative else 1
    return [(simplified(sign * m.subs(mu, 0)), simplified(sign * m.diff(mu))) for m in margins]


def factor_at_rest(equation: Equation) -> sp.Expr:
    """Return the amplification factor of the unknown at mu = 0."""
    now, later = (weight.subs(mu, 0) for weight in level_weights(equation))
    return simplified(-later / now)


def step_limits(step: Step) -> tuple[list[Bound], list[Condition]]:
    """Return the bounds on dt λ, and the conditions that state them for each unknown."""
    limits: list[Bound] = []
    conditions = []
    for equation in reversed(step):
        name = f"step limit of {equation.unknown}"
        margins = _margins(equation)
        at_rest = sp.And(*(positive(a, or_zero=True) for a, _ in margins))
        cases = [(sp.cancel(-a / b), positive(-b)) for a, b in margins if b != 0]
        cases = [(bound, applies) for bound, applies in cases if applies != sp.false]
        bounds = [
            f"dt λ <= {bound}" + ("" if applies == sp.true else f" when {in_words(applies)}")
            for bound, applies in cases
        ]
        statement = f"|amplification| <= 1 for {' and '.join(bounds) or 'all dt λ >= 0'}"
        if at_rest == sp.false:
            statement = "|amplification| <= 1 for small dt λ"
            limits.append((sp.S.Zero, sp.true))
        else:
            limits += cases
        witness = f"it is {factor_at_rest(equation)} at dt λ = 0"
        conditions.append(judge(name, statement, at_rest, witness))
    return limits, conditions


def least(bounds: list[Bound]) -> sp.Expr:
    """Return the least of the bounds that apply. sympy's Min would drop some of a Piecewise."""
    always = [bound for bound, applies in bounds if applies == sp.true]
    sometimes = [case for case in bounds if case[1] != sp.true]
    pieces = []
    for count in range(len(sometimes), -1, -1):
        for chosen in itertools.combinations(sometimes, count):
            values = {*always, *(bound for bound, _ in chosen)}
            is_number = all(value.is_number for value in values)
            value = sp.Min(*values, evaluate=is_number or len(values) < 2) if values else sp.oo
            pieces.append((value, sp.And(*(applies for _, applies in chosen))))
    return sp.Piecewise(*pieces)


def a_stability(step: Step) -> Condition:
    """Return whether no mode with Re(dt λ) >= 0 grows, which covers unsymmetric operators.

    A factor (p + q mu)/(r + s mu) has modulus at most 1 in that half-plane exactly when it has at 0
    and at infinity, and its pole is outside: that is, when all the margins are non-negative.
    """
    margins = [value for equation in step for margin in _margins(equation) for value in margin]
    truth = sp.And(*(positive(value, or_zero=True) for value in margins))
    statement = "|amplification| <= 1 for Re(dt λ) >= 0"
    return judge("A-stability", statement, truth, "past the step limit", required=False)
