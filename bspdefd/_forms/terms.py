"""Splitting an expression or a form by how its terms depend on an unknown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import BaseFormOperator, Sum

from bspdefd._forms.reductions import shallow_reductions, terminals
from bspdefd._forms.spaces import mesh_of


def _terms(value: Any) -> Iterator[Any]:
    if isinstance(value, ufl.Form):
        for integral in value.integrals():
            yield from (ufl.Form([integral.reconstruct(x)]) for x in _terms(integral.integrand()))
        return
    stack = [value]
    while stack:
        if isinstance(term := stack.pop(), Sum):
            stack.extend(reversed(term.ufl_operands))
        else:
            yield term


def _is_linear(term: Any, unknown: Any) -> bool:
    """Return whether ``term`` is a sparse matrix times ``unknown``."""
    hidden = [*shallow_reductions(term), *extract_type(term, BaseFormOperator)]
    if any(unknown in terminals(each) for each in hidden):
        return False
    space = unknown.function_space()
    test, trial = fd.TestFunction(space), fd.TrialFunction(space)
    try:
        form = (
            term
            if isinstance(term, ufl.Form)
            else fd.inner(term, test) * fd.dx(domain=mesh_of(space))
        )
        return is_linear_in(fd.replace(form, {unknown: trial}), test, trial)
    except ValueError:
        return False


def is_linear_in(form: Any, *arguments: Any) -> bool:
    """Return whether ``form`` is linear in each of these test and trial functions."""
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), arguments)
        return bool(form.arguments() == arguments)
    except (ArityMismatch, ValueError):
        return False


def split_by(value: Any, unknown: Any, varying: set[Any] | None) -> list[Any]:
    """Return the sums of three kinds of terms, or None where there are none.

    They are the terms without ``unknown``; those that are linear in it and have none of the leaves
    ``varying`` (none, if that is None); and the rest.
    """
    kinds: list[list[Any]] = [[], [], []]
    for term in _terms(value):
        leaves = terminals(term)
        if unknown not in leaves:
            kinds[0].append(term)
        else:
            fixed = varying is not None and not leaves & varying
            kinds[1 if fixed and _is_linear(term, unknown) else 2].append(term)
    return [sum(terms[1:], terms[0]) if terms else None for terms in kinds]
