"""The order of a backward step, from its local truncation error.

With D = d/dt + Laplacian_w / 2, a smooth g(t, w) has, j steps later,

    E[g] = exp(j dt D) g,    E[g dW] = j dt grad_w exp(j dt D) g.

The exact solution has z = grad_w y and F = -D(M y) + K y - G. As K depends on t in any way,
M y, K y and G are three unrelated functions, and the residual of an equation is a power series in
dt for each of them. The order is read from the first coefficient that does not vanish.
"""

from __future__ import annotations

from collections import defaultdict

import sympy as sp

from bspdefd._symbolic.algebra.exact import simplified
from bspdefd._symbolic.conditions.step import Equation, Step, dt
from bspdefd._symbolic.conditions.verdict import Condition, judge

# What a (matrix, field) is on the exact solution: (sign, function, power of D, w-gradients).
_EXACT = {
    ("M", "y"): [(1, "M y", 0, 0)],
    ("M", "z"): [(1, "M y", 0, 1)],
    ("K", "y"): [(1, "K y", 0, 0)],
    ("K", "z"): [(1, "K y", 0, 1)],
    (None, "G"): [(1, "G", 0, 0)],
    (None, "F"): [(-1, "M y", 1, 0), (1, "K y", 0, 0), (-1, "G", 0, 0)],
}


def residual(equation: Equation, power: int) -> dict[str, sp.Expr]:
    """Return the non-zero coefficients of dt^power in the residual, by derivative."""
    coefficients: dict[str, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in equation.terms:
        weight = term.coefficient * (term.level * dt if term.weighted else 1)
        factor, dt_power = sp.factor_terms(weight).as_coeff_exponent(dt)
        taylor = power - dt_power
        if taylor < 0:
            continue
        for sign, function, derivatives, gradients in _EXACT[term.matrix, term.field]:
            name = "grad_w " * (gradients + term.weighted)
            name += f"D^{taylor + derivatives} " * bool(taylor + derivatives) + function
            coefficients[name] += sign * factor * term.level**taylor / sp.factorial(taylor)
    values = {name: simplified(value) for name, value in coefficients.items()}
    return {name: value for name, value in values.items() if value != 0}


def order_conditions(step: Step, z_accumulates: bool) -> tuple[int, list[Condition]]:
    """Return the order, a condition that states it, and an optional one for the next order.

    Order p needs residuals of O(dt^(p+1)). That of y is summed over 1/dt steps. That of z is
    divided by dt, and is summed as well only if the step does not damp z, which loses an order.
    """

    def defects(order: int) -> list[tuple[str, sp.Expr]]:
        found = []
        for equation in step:
            power = order + (z_accumulates and equation.unknown == "z")
            found += [
                (f"the {equation.unknown} residual has ({value}) dt^{power} {name}", value)
                for name, value in residual(equation, power).items()
            ]
        return found

    order = 0
    missed = defects(-1) + defects(0) + defects(1)
    while not missed:
        order += 1
        missed = defects(order + 1)

    def statement(p: int) -> str:
        return f"the errors of y and z are O(dt^{p})"

    reached = [Condition(f"order {order}", statement(order), "proved")] if order else []
    truth = _all_vanish([value for _, value in missed])
    following = judge(f"order {order + 1}", statement(order + 1), truth, missed[0][0], not order)
    return order, [*reached, following]


def _all_vanish(values: list[sp.Expr]) -> sp.logic.boolalg.Boolean:
    """Return the condition on the symbols under which all of ``values`` are zero."""
    if any(value.is_zero is False for value in values):
        return sp.false
    unsolved = sp.And(*(sp.Eq(value, 0) for value in values))
    symbols = sorted(unsolved.free_symbols, key=str)
    # sympy's solver may miss roots of other equations, which would refute a true statement.
    if not symbols or not all(v.is_polynomial() and sp.total_degree(v) == 1 for v in values):
        return unsolved
    solutions = sp.solve(values, symbols, dict=True)
    return sp.Or(*(sp.And(*(sp.Eq(k, v) for k, v in found.items())) for found in solutions))
