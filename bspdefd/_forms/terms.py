"""Splitting an expression into the terms that depend on an unknown and those that do not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ufl.algorithms import extract_coefficients
from ufl.classes import Sum


def _terms(expression: Any) -> Iterator[Any]:
    if isinstance(expression, Sum):
        for operand in expression.ufl_operands:
            yield from _terms(operand)
    else:
        yield expression


def split_by(expression: Any, unknown: Any) -> tuple[Any, Any]:
    """Return the sum of the terms that have ``unknown``, and of the rest; None for no terms."""
    terms: tuple[list[Any], list[Any]] = ([], [])
    for term in _terms(expression):
        terms[unknown not in extract_coefficients(term)].append(term)
    with_unknown, without = (sum(part[1:], part[0]) if part else None for part in terms)
    return with_unknown, without
