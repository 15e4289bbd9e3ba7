"""Integrals and extremes over the domain, as UFL that each member evaluates for itself."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.replace import Replacer
from ufl.classes import Conditional, Derivative, Expr, Terminal, Zero
from ufl.domain import extract_domains

from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import (
    is_continuous,
    is_lagrange,
    mesh_of,
    nodes_in_a_cell,
    scalar_element,
)
from bspdefd._forms.symbols import Named

_defaults: ContextVar[tuple[Any, Any]] = ContextVar("space and measure", default=(None, fd.dx))


@cache
def _value_class(base: type) -> type:
    """Derive from the class of a Constant's data, so as not to depend on where that is defined."""

    class Value(base):
        """A reduction's value, which Firedrake keeps with a form and would use again unchanged."""

        def keep(self, value: float, sources: list[Any]) -> None:
            """Hold ``value``, which was computed from these Constants and Functions."""
            self.data, self._sources = value, sources
            self._seen = list(map(values_of, sources))

        @property
        def _kernel_args_(self) -> Any:
            if self._seen != list(map(values_of, self._sources)):
                raise ProblemError(
                    "Firedrake has kept the value that bs.integral, bs.maximum or bs.minimum had "
                    "in this form, and the data have changed since: outside a problem, make the "
                    "form anew"
                )
            return super()._kernel_args_

    return Value


def values_of(leaf: Any) -> bytes:
    """Return the values that a Constant or Function has on this rank."""
    return b"".join(part.dat.data_ro.tobytes() for part in leaf.subfunctions)


class Reduction(Named):
    """The number ``kind`` of ``operand``: a form's value, or an extreme at the nodes of ``space``.

    Firedrake sees a Constant whose value is computed whenever it is read.
    """

    def __init__(self, kind: str, operand: Any, space: Any = None) -> None:
        self.kind, self.operand, self.space = kind, operand, space
        super().__init__(0.0, name=kind)

    @property
    def dat(self) -> Any:
        """The value for the data as they are now. All spatial ranks must ask."""
        if self.space is None:
            value = fd.assemble(ufl.Form(self.operand.integrals()))
        else:
            values = fd.Function(self.space).interpolate(self.operand).dat.data_ro
            value = self.extreme(values[None])[0]
        self._dat.keep(value, stored_leaves([self.operand]))
        return self._dat

    @dat.setter
    def dat(self, given: object) -> None:
        kind: type = type(given)
        self._dat = _value_class(kind)(1, 0.0)

    def extreme(self, block: np.ndarray) -> np.ndarray:
        """Return the extreme of each member's nodal values on all spatial ranks, or its NaN."""
        sign = 1 if self.kind == "maximum" else -1
        own = (sign * block).max(axis=1, initial=-np.inf)
        return sign * np.max(self.space.mesh().comm.allgather(own), axis=0)


def shallow_reductions(expression: Any) -> list[Reduction]:
    """Return the reductions that are not inside another, in the order in which they were made."""
    return sorted(extract_type(expression, Reduction), key=Reduction.count)


def terminals(expression: Any) -> set[Any]:
    """Return the Functions, Constants and other leaves of UFL, those inside reductions too."""
    leaves = set(extract_type(expression, Terminal))
    return leaves.union(*(terminals(x.operand) for x in leaves if isinstance(x, Reduction)))


def stored_leaves(expressions: Iterable[Any]) -> list[Any]:
    """Return the Constants, Functions and symbols in ``expressions``, oldest first."""
    leaves = set().union(*map(terminals, expressions))
    kept = [x for x in leaves if isinstance(x, fd.Constant | fd.Function)]
    return sorted((x for x in kept if not isinstance(x, Reduction)), key=lambda x: x.count())


def substitute(expression: Any, mapping: Mapping[Any, Any]) -> Any:
    """Return ``expression`` with the leaves in ``mapping`` replaced, inside reductions too."""
    used = {leaf: mapping[leaf] for leaf in terminals(expression) if leaf in mapping}
    return ufl.replace(expression, used) if used else expression


def _replace_inside(replacer: Any, node: Any, *operands: Any) -> Any:
    """Let UFL's replace, and so a user's, reach into a reduction, which is a leaf to it."""
    if isinstance(node, Reduction) and node not in replacer.mapping:
        # The form compiler puts bare coefficients in the place of Functions, and wants the leaf.
        mapping = {k: v for k, v in replacer.mapping.items() if type(v) is not ufl.Coefficient}
        operand = substitute(node.operand, mapping)
        if operand is not node.operand:
            return _reduction(node.kind, _without_arguments(operand, node.kind), node.space)
    return _replace_node(replacer, node, *operands)


_replace_node, Replacer.ufl_type = Replacer.ufl_type, _replace_inside


@contextmanager
def reducing_on(space: Any, measure: Any) -> Iterator[None]:
    """Make these the nodes and the measure of the reductions that the body makes."""
    token = _defaults.set((space, measure))
    try:
        yield
    finally:
        _defaults.reset(token)


def integral(f: Any, measure: Any = None) -> Any:
    """Return the integral of ``f`` over the domain, or with a ``measure`` such as ``ds(1)``.

    The result is UFL of the shape of ``f``, and has its own value for each sample or ξ node. In a
    drift, diffusion or driver the default measure has that term's quadrature, so that
    ``g - integral(g) / integral(1)`` has mean zero to rounding.
    """
    if isinstance(f, ufl.Form) and measure is None:
        return ufl.variable(_reduction("integral", _without_arguments(f, "integral")))
    f = _operand(f, "integral")
    measure = _defaults.get()[1] if measure is None else measure
    if not isinstance(measure, ufl.Measure | ufl.measure.MeasureSum):
        raise ProblemError(
            f"bs.integral's second argument must be a measure such as ds(1), not {measure!r}"
        )
    if f.ufl_shape:
        rest = (slice(None),) * (len(f.ufl_shape) - 1)
        return ufl.as_tensor([integral(f[(i, *rest)], measure) for i in range(f.ufl_shape[0])])
    if isinstance(f, Zero):
        return f
    parts = [measure] if isinstance(measure, ufl.Measure) else measure._measures
    form = sum(f * (m if m.ufl_domain() else m(domain=_mesh(f, "integral"))) for m in parts)
    return ufl.variable(_reduction("integral", form))


def maximum(f: Any) -> Any:
    """Return the largest value of the scalar ``f`` at the nodes of the problem's space.

    The result is UFL, and has its own value for each sample or ξ node. It covers all spatial
    ranks, and every side of a node at which ``f`` jumps.
    """
    return _extreme(f, "maximum")


def minimum(f: Any) -> Any:
    """Return the smallest value of the scalar ``f`` at the nodes, as `maximum` does the largest."""
    return _extreme(f, "minimum")


def _reduction(kind: str, operand: Any, space: Any = None) -> Any:
    vanishes = operand.empty() if isinstance(operand, ufl.Form) else isinstance(operand, Zero)
    return Zero() if vanishes else Reduction(kind, operand, space)


def _extreme(f: Any, kind: str) -> Any:
    f = _operand(f, kind)
    if f.ufl_shape:
        raise ProblemError(
            f"bs.{kind} needs a scalar, and this has shape {f.ufl_shape}: "
            "take a component such as u[0], or the length sqrt(inner(u, u))"
        )
    spaces = [part for x in extract_coefficients(f) for part in x.function_space().subspaces]
    default = _defaults.get()[0]
    own = list(filter(is_lagrange, spaces if default is None else default.subspaces))
    space = max(own or [fd.FunctionSpace(_mesh(f, kind), "CG", 1)], key=nodes_in_a_cell)
    element = scalar_element(space)
    jumps = extract_type(f, (Derivative, Conditional, ufl.classes.GeometricCellQuantity))
    jumps = {x for x in jumps if not isinstance(x, ufl.SpatialCoordinate)}
    if is_continuous(space) and (jumps or not all(x.ufl_element() in ufl.H1 for x in spaces)):
        element = finat.ufl.BrokenElement(element)
    return ufl.variable(_reduction(kind, f, fd.FunctionSpace(space.mesh(), element)))


def _operand(f: Any, kind: str) -> Any:
    try:
        f = ufl.as_tensor(list(f)) if isinstance(f, list | tuple) else ufl.as_ufl(f)
    except (ValueError, TypeError):
        f = None
    if not isinstance(f, Expr) or f.ufl_free_indices:
        raise ProblemError(f"bs.{kind} takes a UFL expression, such as u or u**2")
    return _without_arguments(f, kind)


def _without_arguments(f: Any, kind: str) -> Any:
    if extract_arguments(f):
        raise ProblemError(
            f"bs.{kind} cannot hold a test or trial function. A term such as bs.{kind}(u) belongs "
            "in the drift or driver, and multiplies v from outside"
        )
    return f


def _mesh(f: Any, kind: str) -> Any:
    space = _defaults.get()[0]
    meshes = extract_domains(f) or ([] if space is None else [mesh_of(space)])
    if len(meshes) != 1:
        raise ProblemError(
            f"bs.{kind} cannot tell the mesh of {f}: call it inside one of the problem's "
            "callables" + ", or give it the measure dx(domain=mesh)" * (kind == "integral")
        )
    return meshes[0]
