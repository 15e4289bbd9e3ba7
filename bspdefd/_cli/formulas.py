"""Schemes that are declared by flags. The formulas are parsed, never executed."""

from __future__ import annotations

import argparse
import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import sympy as sp

from bspdefd._cli.loading import UserError
from bspdefd._symbolic.algebra.sizes import require_digits, require_modest, require_printable
from bspdefd._symbolic.exact import rational
from bspdefd._symbolic.multistep import MultistepScheme
from bspdefd._symbolic.stability import StabilityScheme
from bspdefd._symbolic.theta import ThetaScheme
from bspdefd.symbols import s, z, zeta

_NAMES = {
    "s": s,
    "z": z,
    "zeta": zeta,
    "ζ": zeta,
    "oo": sp.oo,
    "inf": sp.oo,
    "pi": sp.pi,
    "E": sp.E,
}
_FUNCTIONS = {
    "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "Abs", "Rational",
    "factorial", "chebyshevt", "chebyshevu", "legendre",
}  # fmt: skip
_POLYNOMIALS = {"chebyshevt", "chebyshevu", "legendre"}
_HIGHEST_EXPANDED = 256
_LONGEST_RADICAND = 300


def _applied(function: Any, *arguments: sp.Expr) -> sp.Expr:
    """Return ``function(*arguments)``, which is measured before sympy works it out."""
    if function is sp.Rational:
        return function(*arguments)
    held = function(*arguments, evaluate=False)
    require_modest(held, "it", {s: sp.S.One})
    if held.is_Pow and not held.exp.is_Integer:
        # sympy looks for the factors of a number under a root.
        require_digits(require_modest(held.base, "it").bits, "a root in it", _LONGEST_RADICAND)
    degree = arguments[0] if function.__name__ in _POLYNOMIALS else sp.S.Zero
    if degree.is_Integer and abs(degree) > _HIGHEST_EXPANDED:
        return held
    value = function(*arguments)
    require_printable(value, "it")
    return value


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return _applied(sp.Pow, base, exponent)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.Pow: _power, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int(number)):
            return sp.Integer(number)
        case ast.Constant(float(number)):
            if math.isinf(number):
                raise ValueError("it has a float that is past the limit of double precision")
            return rational(number)
        case ast.Name(name):
            return _NAMES.get(name, sp.Symbol(name))
        case ast.Tuple(parts):
            return tuple(map(_value, parts))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left), _value(right))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            return _applied(getattr(sp, name), *map(_value, arguments))
    raise ValueError(
        f"{ast.unparse(node)} is not a number, a symbol, arithmetic or a known function"
    )


def _formula(text: str, flag: str) -> Any:
    try:
        return _value(
            ast.parse(text.strip().replace("^", "**").replace("−", "-"), mode="eval").body
        )
    except (SyntaxError, ValueError, TypeError, AttributeError, OverflowError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise UserError(f"cannot read {flag} {text}: {reason}") from None


def declared(arguments: argparse.Namespace) -> Any:
    """Return the scheme of the flags, or None if there are none."""
    given = {
        name: _formula(text, f"--{name}")
        for name in ("theta", "A", "B", "L", "delta")
        if (text := getattr(arguments, name)) is not None
    }
    if set(given) == {"theta"}:
        if not isinstance(given["theta"], tuple) or len(given["theta"]) != 6:
            raise UserError(f"--theta needs six values with commas between, not {arguments.theta}")
        return ThetaScheme(*given["theta"])
    if set(given) == {"delta"}:
        return MultistepScheme(given["delta"])
    if set(given) - {"L"} == {"A", "B"}:
        return StabilityScheme(**given)
    if given:
        raise UserError("declare one scheme: by --theta, by --A and --B (and --L), or by --delta")
    return None
