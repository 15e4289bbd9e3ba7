"""Reading what a user typed as exact numbers, and comparing them."""

from __future__ import annotations

import math
import numbers
from fractions import Fraction
from typing import Any

import sympy as sp

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.fields import as_rational, sign
from bspdefd._symbolic.algebra.sizes import require_modest, require_printable

LARGEST_DENOMINATOR = 10**6
HIGHEST_PARAMETER_DEGREE = 64


def rational(value: Any) -> sp.Rational:
    """Return the simple fraction that rounds to the float ``value``, else its shortest decimal."""
    number = float(value)
    fraction = Fraction(number).limit_denominator(LARGEST_DENOMINATOR)
    if float(fraction) != number:
        fraction = Fraction(repr(number))
    return sp.Rational(fraction.numerator, fraction.denominator)


def exact_expression(value: Any, name: str) -> sp.Expr:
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
    if not all(math.isfinite(x) for x in expression.atoms(sp.Float)):
        raise SchemeError(f"{name} has a float that is past the limit of double precision")
    floats = {x: rational(x) for x in expression.atoms(sp.Float)}
    return expression.xreplace(floats) if floats else expression


def real_parameter(value: Any, name: str) -> sp.Expr:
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


def expression_in(value: Any, name: str, *symbols: sp.Symbol) -> sp.Expr:
    """Return ``value`` as an exact expression in ``symbols``, which are recognised by name."""
    expression = exact_expression(value, name)
    known = {symbol.name: symbol for symbol in symbols}
    if stray := sorted(str(x) for x in expression.free_symbols if str(x) not in known):
        raise SchemeError(
            f"{name} has the stray symbol {', '.join(stray)}; it may depend on "
            f"{' and '.join(known)} only (from bspdefd.symbols)"
        )
    if expression.has(sp.I, sp.nan):
        raise SchemeError(f"{name} must be real, not {value}")
    renamed = {x: known[str(x)] for x in expression.free_symbols if x != known[str(x)]}
    return expression.xreplace(renamed)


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
