"""Splitting an expression by how its terms depend on an unknown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Sum, Terminal


def _terms(expression: Any) -> Iterator[Any]:
    if isinstance(expression, Sum):
        for operand in expression.ufl_operands:
            yield from _terms(operand)
    else:
        yield expression


def _is_linear(term: Any, unknown: Any, test: Any) -> bool:
    trial = fd.TrialFunction(unknown.function_space())
    try:
        return is_bilinear(fd.inner(fd.replace(term, {unknown: trial}), test) * fd.dx, test, trial)
    except ValueError:
        return False


def is_bilinear(form: Any, test: Any, trial: Any) -> bool:
    """Return whether ``form`` is linear in ``test`` and in ``trial``."""
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), (test, trial))
        return bool(form.arguments() == (test, trial))
    except (ArityMismatch, ValueError):
        return False


def split_by(expression: Any, unknown: Any, varying: set[Any] | None) -> list[Any]:
    """Return the sums of three kinds of terms, or None where there are none.

    They are the terms without ``unknown``; those that are linear in it and have none of the leaves
    ``varying`` (none, if that is None); and the rest.
    """
    test = fd.TestFunction(unknown.function_space())
    kinds: list[list[Any]] = [[], [], []]
    for term in _terms(expression):
        leaves = extract_type(term, Terminal)
        if unknown not in leaves:
            kinds[0].append(term)
        else:
            fixed = varying is not None and not leaves & varying
            kinds[1 if fixed and _is_linear(term, unknown, test) else 2].append(term)
    return [sum(terms[1:], terms[0]) if terms else None for terms in kinds]
