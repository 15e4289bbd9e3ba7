"""Writing sums as Python, and turning generated source into functions."""

from __future__ import annotations

import hashlib
import linecache
from typing import Any

import sympy as sp

from bspdefd._symbolic.conditions.step import dt


def number(value: sp.Expr) -> str:
    """Return Python for a multiple of a power of dt: exact if it is rational."""
    factor, power = sp.factor_terms(value).as_coeff_exponent(dt)
    text = str(factor) if factor.is_Rational else repr(float(factor))
    if power == 0:
        return text
    steps = "dt" if abs(power) == 1 else f"dt**{abs(power)}"
    if power < 0:
        return f"{text} / {steps}"
    return steps if factor == 1 else f"{text} * {steps}"


def signed_terms(terms: list[tuple[sp.Expr, str]]) -> list[str]:
    """Return "+ coefficient * name" or "- coefficient * name" for each term."""
    written = []
    for coefficient, name in terms:
        sign = "-" if coefficient.is_negative else "+"
        size = -coefficient if sign == "-" else coefficient
        written.append(f"{sign} {name}" if size == 1 else f"{sign} {number(size)} * {name}")
    return written


def weighted_sum(terms: list[tuple[sp.Expr, str]]) -> str:
    """Return Python for the sum of coefficient * name."""
    text = " ".join(signed_terms(terms))
    return text[2:] if text.startswith("+") else f"-{text[2:]}"


def function(signature: str, summary: str, body: list[str]) -> str:
    """Return the source of a function."""
    lines = [f'"""{summary}"""', *body]
    return f"def {signature}:\n" + "".join(f"    {line}\n" if line else "\n" for line in lines)


def execute(source: str) -> dict[str, Any]:
    """Return what ``source`` defines. Tracebacks and debuggers can show its lines."""
    name = f"<bspdefd step {hashlib.sha256(source.encode()).hexdigest()[:12]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {}
    exec(compile(source, name, "exec"), namespace)
    return namespace
