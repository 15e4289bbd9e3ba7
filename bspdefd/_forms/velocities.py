"""Boundary data that do not suit a wave equation, when that is stated as a system."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from bspdefd._errors import StatementWarning, warn
from bspdefd._forms.components import Entry, WithoutVariables, reaches

# The number of an argument, its component, and how often it is differentiated.
Factor = tuple[int, int, int]
# For a component of the test and of the trial function, how often each term differentiates them.
Orders = dict[tuple[int, int], set[tuple[int, int]]]


def check_velocities(
    mass: ufl.Form,
    operator: ufl.Form,
    flux: ufl.Form | None,
    fixed: Sequence[Entry],
    robins: Sequence[Entry],
) -> None:
    """Warn of a velocity that is free where its displacement is held, or has not got its flux."""
    test = mass.arguments()[0]
    by_part = any(each.where.components is not None for each in fixed)
    if math.prod(test.ufl_shape) == 1 or not (by_part or robins or flux is not None):
        return
    for i, j in _velocities(_orders(mass), _orders(operator)):
        cause = f"component {j} is the velocity of component {i}, as in a wave equation"
        if free := _held(fixed, i) - _held(fixed, j):
            warn(
                f"{cause}, but lacks the Dirichlet data that {i} has on "
                f"{', '.join(sorted(map(repr, free)))}. Its values near there then mean nothing, "
                "and may spoil the rest. Give it the derivative in time of those data, as in "
                '[{"on_boundary": 0}, {"on_boundary": 0}]',
                StatementWarning,
            )
            return
        if any(each.where.has(i) for each in robins) or (flux and reaches(flux, test, [i])):
            warn(
                f"{cause}, so the equation of {i} has no flux, and the flux or Robin data for it "
                f"act as a source there. A traction belongs to the equation of component {j}",
                StatementWarning,
            )
            return


def _held(fixed: Sequence[Entry], component: int) -> set[object]:
    places: set[object] = set()
    for each in fixed:
        if each.where.has(component):
            covered = each.where.covers()
            places |= covered - {"on_boundary"} or covered
    return places


def _velocities(mass: Orders, operator: Orders) -> list[tuple[int, int]]:
    """Return the (i, j) for which equation i only equates du_i/dt to u_j, and j's has Δu_i."""
    return [
        (i, j)
        for (i, j), orders in sorted(operator.items())
        if i != j
        and orders == mass.get((i, i))
        and (1, 1) in operator.get((j, i), ())
        and all(
            other == {(0, 0)} or (other == orders and column != i)
            for (row, column), other in operator.items()
            if row == i
        )
    ]


def _orders(form: ufl.Form) -> Orders:
    """Return those of a bilinear form's integrals over cells."""
    inside = ufl.Form(form.integrals_by_type("cell"))
    plain = map_integrand_dags(WithoutVariables(), expand_derivatives(inside))
    table: Orders = defaultdict(set)
    for integral in expand_indices(plain).integrals():
        for term in _terms(integral.integrand()):
            if len(term) == 2:
                (_, i, m), (_, j, n) = sorted(term)
                table[i, j].add((m, n))
    return dict(table)


def _terms(integrand: Expr) -> set[frozenset[Factor]]:
    """Return the arguments' factors in each term, as if the products were multiplied out."""
    found: dict[Expr, set[frozenset[Factor]]] = {}
    for node in unique_post_traversal(integrand):
        operands = [found[each] for each in node.ufl_operands]
        if isinstance(node, classes.Product):
            found[node] = {a | b for a in operands[0] for b in operands[1]}
        elif isinstance(node, classes.Indexed) and (factor := _factor(node)):
            found[node] = {frozenset([factor])}
        else:
            found[node] = set().union(*operands) or {frozenset()}
    return found[integrand]


def _factor(node: Expr) -> Factor | None:
    (field, index), order = node.ufl_operands, 0
    while isinstance(field, classes.Grad):
        field, order = field.ufl_operands[0], order + 1
    if not isinstance(field, classes.Argument):
        return None
    own = [int(k) for k in index][: len(field.ufl_shape)]
    return field.number(), int(np.ravel_multi_index(own, field.ufl_shape)), order
