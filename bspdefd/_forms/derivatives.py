"""The derivatives that UFL would get wrong: across cells, and through a reduction."""

from __future__ import annotations

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElementBase
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Expr

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms.reductions import Reduction, integral, terminals
from bspdefd._forms.spaces import components_of_parts
from bspdefd._forms.symbols import FunctionSymbol

_IN_SPACE = (classes.Grad, classes.NablaGrad, classes.Div, classes.NablaDiv, classes.Curl)
_CONFORMING = {classes.Div: ufl.HDiv, classes.NablaDiv: ufl.HDiv, classes.Curl: ufl.HCurl}
_KINKS = (classes.Abs, classes.MinValue, classes.MaxValue)
_MEANS = (classes.CellAvg, classes.FacetAvg)
_ORDINALS = {1: "first", 2: "second", 3: "third"}


def partial_derivatives(value: Expr, variable: Expr, name: str) -> list[Expr]:
    """Return the derivatives of ``value`` in each component of the vector ``variable``."""
    gradient = ufl.diff(value, variable)
    partials = [gradient[..., k] for k in range(len(variable))]
    for wrapped in sorted(extract_type(value, classes.Variable), key=lambda x: x.label().count()):
        reduction = wrapped.ufl_operands[0]
        if not isinstance(reduction, Reduction):
            continue
        if variable.ufl_operands[0] not in terminals(reduction):
            continue
        if reduction.space is not None:
            raise ProblemError(
                f"{name} has w inside bs.{reduction.kind}, whose gradient in w, and so z, is not "
                f"known: take w out, as in exp(w[0]) * bs.{reduction.kind}(f)"
            )
        outer = ufl.diff(value, wrapped)
        for part in reduction.operand.integrals():
            for k, inner in enumerate(partial_derivatives(part.integrand(), variable, name)):
                if not isinstance(inner, classes.Zero):
                    partials[k] += outer * integral(ufl.Form([part.reconstruct(inner)]))
    return list(map(expand_derivatives, partials))


def require_no_lost_jumps(value: Expr, name: str, advice: str) -> None:
    """Refuse derivatives that cannot converge when taken cell by cell; warn of those that may."""
    doubts = []
    for node, element, order, allowed in _differentiated(value):
        if order <= allowed:
            continue
        taken = f"{name} has a {_ORDINALS.get(order, 'high')} derivative of"
        if isinstance(node, _MEANS):
            raise ProblemError(
                f"{taken} a mean over each cell or facet. That is taken cell by cell, which drops "
                f"the jumps between cells, and gives zero. {advice}"
            )
        if element is None:
            doubts.append(f"{taken} a {'kink' if allowed else 'conditional'}")
            continue
        unknown = isinstance(node, FunctionSymbol)
        degree = int(np.max(element.degree()))
        field = node.label if unknown else "a Function"
        smooth = "continuous" if allowed else "discontinuous"
        taken += f" {field}, which is {smooth} and of degree {degree}"
        if order > degree or (unknown and not allowed):
            raise ProblemError(
                f"{taken}. That is taken cell by cell, which drops the jumps between cells, and "
                f"does not converge. {advice}"
            )
        doubts.append(taken)
    if doubts:
        warn(
            f"{min(doubts)}. That is taken piece by piece, which drops any jumps, and may converge "
            f"to another equation's solution. {advice}",
            StatementWarning,
        )


def _differentiated(value: Expr) -> Iterator[tuple[Expr, FiniteElementBase | None, int, float]]:
    """Yield what can jump, its element, the order of the derivative, and the order it bears."""
    stack, seen = [(value, 0)], set()
    while stack:
        node, order = stack.pop()
        if (id(node), order) in seen:
            continue
        seen.add((id(node), order))
        operands = node.ufl_operands
        if isinstance(node, Reduction):
            parts = [] if node.space else node.operand.integrals()
            operands, order = [part.integrand() for part in parts] or [node.operand], 0
        elif isinstance(node, fd.Function | classes.BaseFormOperator):
            for part in node.ufl_function_space().subspaces:
                yield node, part.ufl_element(), order, _weak_derivatives(part.ufl_element())
            order = 0
        elif isinstance(node, _IN_SPACE):
            conforming = _CONFORMING.get(type(node))
            field = operands[0] if isinstance(operands[0], fd.Function) else None
            if not order and conforming and field is not None and field.ufl_element() in conforming:
                continue
            order += 1
        elif isinstance(node, classes.Indexed) and (element := _part_of_mixed(node)) is not None:
            yield operands[0], element, order, _weak_derivatives(element)
            continue
        elif isinstance(node, classes.Conditional):
            if order and _varies_in_space(operands[0]):
                yield node, None, order, 0
            stack.append((operands[0], 0))
            operands = operands[1:]
        elif isinstance(node, _MEANS):
            yield node, None, order, 0
        elif isinstance(node, _KINKS) and order > 1 and _varies_in_space(node):
            yield node, None, order, 1
        stack.extend((operand, order) for operand in operands)


def _part_of_mixed(node: Expr) -> FiniteElementBase | None:
    """Return the element of the part of a mixed Function that has the component ``node``."""
    whole, (index, *_) = node.ufl_operands[0], node.ufl_operands[1]
    if isinstance(whole, fd.Function) and isinstance(index, classes.FixedIndex):
        space = whole.function_space()
        for part, own in zip(space.subspaces, components_of_parts(space), strict=True):
            if len(space) > 1 and int(index) in own:
                return part.ufl_element()
    return None


def _weak_derivatives(element: FiniteElementBase) -> float:
    if element.family() == "Real":
        return math.inf
    return 2 if element in ufl.H2 else 1 if element in ufl.H1 else 0


def _varies_in_space(node: Expr) -> bool:
    return any(
        isinstance(leaf, ufl.SpatialCoordinate) or leaf.ufl_element().family() != "Real"
        for leaf in extract_type(node, (ufl.SpatialCoordinate, fd.Function))
    )
