"""Reading what a user typed as exact numbers, and comparing them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.evaluation import Sealed
from bspdefd._symbolic.algebra.fields import as_rational, sign
from bspdefd._symbolic.algebra.rounding import Decimal, is_rounded, rational
from bspdefd._symbolic.algebra.sizes import require_modest, require_printable

HIGHEST_PARAMETER_DEGREE = 64

Typed = sp.Expr | float | Fraction | str
"""What users give as a number or a formula."""


def _floats(value: Any) -> set[float | sp.Float]:
    if isinstance(value, sp.Expr):
        return set(value.atoms(sp.Float, Decimal))
    return set() if isinstance(value, numbers.Rational) else {float(value)}


def rounded_floats(*values: object) -> list[float | sp.Float]:
    """Return the floats in these numbers or expressions that are not simple fractions."""
    found = set().union(*map(_floats, values))
    return sorted((x for x in found if math.isfinite(x) and is_rounded(x)), key=float)


def with_floats(value: Any, *symbols: sp.Symbol) -> Callable[[Mapping[Any, Any]], sp.Expr]:
    """Return ``value`` as a function of what its rounded floats are taken to be."""
    if not isinstance(value, numbers.Rational | sp.Expr):
        return lambda values: values.get(float(value), rational(value))
    expression = _renamed(sp.sympify(value), symbols)
    typed = {x: rational(x) for x in _floats(expression)}
    return lambda values: expression.xreplace({**typed, **values})


def exact_expression(value: object, name: str) -> sp.Expr:
    """Return ``value`` as a sympy expression that has no floats in it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | sp.Expr):
        raise SchemeError(
            f"{name} must be a real number or a sympy expression, "
            f"not {value!r} ({type(value).__name__})"
        )
    if not isinstance(value, numbers.Rational | sp.Expr):
        return rational(value) if math.isfinite(value) else sp.sympify(float(value))
    expression = sp.sympify(value)
    require_printable(expression, name)
    if not all(math.isfinite(x) for x in _floats(expression)):
        raise SchemeError(f"{name} has a float that is past the limit of double precision")
    floats = {x: rational(x) for x in _floats(expression)}
    return expression.xreplace(floats) if floats else expression


def real_parameter(value: object, name: str) -> sp.Expr:
    """Return ``value`` as an exact real number, or an expression in symbols that may be one."""
    expression = exact_expression(value, name)
    require_modest(expression, name, degree=HIGHEST_PARAMETER_DEGREE)
    if expression.free_symbols:
        real = expression.is_real is not False and not expression.has(sp.I, sp.nan, sp.oo, -sp.oo)
    else:
        real = bool(expression.is_real)
    if not real:
        raise SchemeError(f"{name} must be a real number, not {value}")
    return expression


def expression_in(value: object, name: str, *symbols: sp.Symbol) -> sp.Expr:
    """Return ``value`` as an exact expression in ``symbols``, known by name, and in parameters."""
    expression = _renamed(exact_expression(value, name), symbols)
    others = sorted(map(str, expression.free_symbols - set(symbols)))
    stray = [x for x in others if x in ("s", "z", "zeta")]
    # Without its variable, a symbol in A or in delta is more likely that variable misnamed.
    if stray := others if name in ("A", "delta") and not expression.has(symbols[0]) else stray:
        raise SchemeError(
            f"{name} has the stray symbol {', '.join(stray)}; it is a function of "
            f"{' and '.join(map(str, symbols))} (from bspdefd.symbols)"
        )
    if expression.has(sp.I, sp.nan) or any(x.is_real is False for x in expression.free_symbols):
        raise SchemeError(f"{name} must be real, not {value}")
    return expression


def _renamed(expression: sp.Expr, symbols: Iterable[sp.Symbol]) -> sp.Expr:
    known = {symbol.name: symbol for symbol in symbols}
    renamed = {x: known[str(x)] for x in expression.free_symbols if x != known.get(str(x), x)}
    return expression.xreplace(renamed)


def one_symbol_a_name(symbols: Iterable[sp.Symbol]) -> None:
    """Raise if two parameters look alike, as they do if only one was declared real."""
    names = sorted(map(str, symbols))
    if twice := [name for name in names if names.count(name) > 1]:
        raise SchemeError(f"there are two symbols called {twice[0]}, with different assumptions")


def unsealed(expression: sp.Expr) -> sp.Expr:
    """Return a coefficient that a field has written, in plain sympy."""
    return sp.expand(expression.xreplace({x: x.value for x in expression.atoms(Sealed)}))


def simplified(expression: sp.Expr) -> sp.Expr:
    """Return ``expression`` in a form in which a hidden rational, such as 0, is seen."""
    expression = sp.sympify(expression)
    if expression.free_symbols:
        expression = sp.cancel(sp.expand(expression))
    if expression.free_symbols or expression.has(sp.zoo, sp.nan):
        return expression
    value = as_rational(expression)
    return sp.expand(expression) if value is None else value


def positive(expression: sp.Expr, *, or_zero: bool = False) -> sp.logic.boolalg.Boolean:
    """Return true or false if the sign is decided, else the inequality that is left to hold."""
    expression, relation = simplified(expression), sp.Ge if or_zero else sp.Gt
    if expression.free_symbols:
        return relation(expression, 0).canonical
    return relation(sign(expression), 0)
