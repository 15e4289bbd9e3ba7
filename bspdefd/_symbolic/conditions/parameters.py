"""Verdicts on a scheme with free parameters, from those on one member of each region."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.budget import Undecided
from bspdefd._symbolic.algebra.exact import positive
from bspdefd._symbolic.algebra.fields import as_rational
from bspdefd._symbolic.algebra.regions import Critical, Point, where, zeros_of
from bspdefd._symbolic.algebra.sizes import TooLarge
from bspdefd._symbolic.conditions.verdict import Condition

NOWHERE = "for every value of the parameters"


def holds(condition: Condition) -> bool:
    """Return whether a member's condition holds, or raise if that is not known."""
    if condition.verdict == "undecided":
        raise Undecided(f"for one member, {condition.witness}")
    return condition.holds


def sets(
    symbols: list[sp.Symbol],
    critical: Critical,
    answers: Callable[[Point], Sequence[bool]],
    count: int,
) -> list[Boolean | None]:
    """Return where each of ``count`` answers is true. None is, where a member is not defined."""

    def curves(solved: Point, rest: list[sp.Symbol]) -> list[sp.Expr]:
        try:
            return critical(solved, rest)
        except ZeroDivisionError:
            return []

    def answered(point: Point) -> Sequence[bool]:
        try:
            return answers(point)
        except TooLarge:
            raise
        except (ZeroDivisionError, SchemeError):
            return [False] * count

    return where(symbols, curves, answered)


def put(expression: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Return ``expression`` with these values. Raises ZeroDivisionError if it is not defined."""
    # sympy would take 1/zoo for 0, and cancel one zoo against another.
    divisors = [power.base for power in expression.atoms(sp.Pow) if power.exp.is_negative]
    found = [part.xreplace(values) for part in (expression, *divisors)]
    if any(part.has(sp.zoo, sp.nan) for part in found) or any(
        part.is_number and as_rational(part) == 0 for part in found[1:]
    ):
        raise ZeroDivisionError
    return found[0]


def _truth_at(truth: Boolean, point: Point) -> bool:
    if isinstance(truth, sp.And | sp.Or):
        return (all if isinstance(truth, sp.And) else any)(_truth_at(t, point) for t in truth.args)
    if not isinstance(truth, sp.Rel):
        return bool(truth)
    gap = put(truth.lhs - truth.rhs, point)
    return bool(truth.func(bool(positive(gap)) - bool(positive(-gap)), 0))


def plainest(truths: Sequence[Boolean], defined: Sequence[sp.Expr]) -> list[Boolean | None]:
    """Return conditions in their simplest form, false where one of ``defined`` has a pole."""
    parts = [*(r.lhs - r.rhs for truth in truths for r in truth.atoms(sp.Rel)), *defined]
    symbols = sorted(sp.Tuple(*parts).free_symbols, key=str)

    def critical(solved: Point, rest: list[sp.Symbol]) -> list[sp.Expr]:
        return zeros_of([put(part, solved) for part in parts], rest)

    def answers(point: Point) -> list[bool]:
        for part in defined:
            positive(put(part, point))
        return [_truth_at(truth, point) for truth in truths]

    return sets(symbols, critical, answers, len(truths))


def limit_of_members(
    symbols: list[sp.Symbol], limit: Callable[[Point], Any], infinite: Any
) -> sp.Expr:
    """Return an expression that becomes a member's step limit when values are put in."""

    def evaluated(_: Any, *values: sp.Expr) -> Any:
        if not all(value.is_number for value in values):
            return None
        try:
            found = limit(dict(zip(symbols, values, strict=True)))
        except SchemeError:
            return sp.nan
        return sp.nan if found is None else found

    members = {"eval": classmethod(evaluated), "is_extended_real": True}
    function = type("step_limit", (sp.Function,), members)
    return sp.Piecewise((sp.oo, infinite), (function(*symbols), True))
