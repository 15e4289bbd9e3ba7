"""Data for some parts or components of a field, and the components that a form has."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Expr
from ufl.corealg.multifunction import MultiFunction

from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.boundary import Subdomain, by_subdomain
from bspdefd._forms.reductions import stored_leaves
from bspdefd._forms.spaces import Shape, Space, components_of_parts, flat, mesh_of, tensor
from bspdefd._forms.symbols import Symbol


@dataclass(frozen=True)
class Entry:
    """What a user has ``given`` on a subdomain, for components that together have this shape."""

    where: Subdomain
    given: Any
    name: str
    shape: Shape

    def whole(self, value: object, space: Space) -> Expr:
        """Return the traced ``value`` in the shape of ``space``, with zeros for the rest."""
        if self.where.components is None:
            return data.field(value, self.name, space)
        own = flat(data.expression(value, self.name, self.shape, mesh_of(space)))
        placed = dict(zip(self.where.components, own, strict=True))
        width = math.prod(space.value_shape)
        return tensor([placed.get(i, 0) for i in range(width)], space.value_shape)


def entries(given: object, name: str, space: Space, interior: bool = False) -> list[Entry]:
    """Read a dictionary of subdomains; or a list of them, by part and then by component."""
    mesh, shape = mesh_of(space), space.value_shape
    if isinstance(given, list | tuple) and (len(space) > 1 or len(given) == 1):
        _require_count(given, len(space), name, "part of V")
        parts = zip(given, space.subspaces, components_of_parts(space), strict=True)
        pieces = [
            piece
            for i, (each, part, own) in enumerate(parts)
            for piece in _by_component(each, f"{name}[{i}]", part.value_shape, own)
        ]
    else:
        pieces = list(_by_component(given, name, shape, range(math.prod(shape))))
    return [
        Entry(
            where if len(own) == math.prod(shape) else replace(where, components=tuple(own)),
            value,
            f"{label}[{where.key!r}]",
            own_shape,
        )
        for each, label, own_shape, own in pieces
        for where, value in by_subdomain(each, label, mesh, interior)
    ]


def _by_component(
    given: object, name: str, shape: Shape, own: range
) -> Iterator[tuple[object, str, Shape, range]]:
    if not isinstance(given, list | tuple) or not shape:
        if isinstance(given, Mapping) and any(map(_has_gap, given.values())):
            raise ProblemError(
                f"{name} has None for a value. To leave a component out, give a list with a "
                'dictionary for each component, as in [{"on_boundary": 0}, {}]'
            )
        yield given, name, shape, own
        return
    _require_count(given, shape[0], name, "component")
    size = len(own) // shape[0]
    for i, each in enumerate(given):
        yield from _by_component(each, f"{name}[{i}]", shape[1:], own[i * size : (i + 1) * size])


def _has_gap(value: object) -> bool:
    return isinstance(value, list | tuple) and any(each is None for each in value)


def _require_count(given: Collection[object], count: int, name: str, what: str) -> None:
    if len(given) != count:
        raise ProblemError(
            f"{name} is a list of {len(given)}, but needs an entry for each {what}: {count} in "
            "all. Give {} for one that has no data"
        )


def only(value: Expr, components: Collection[int] | None) -> Expr:
    """Return ``value`` with zeros in all but these ``components``; with none, if that is None."""
    if components is None or len(components) == math.prod(value.ufl_shape):
        return value
    return tensor([x if i in components else 0 for i, x in enumerate(flat(value))], value.ufl_shape)


def reaches(form: ufl.Form, argument: fd.Argument, components: Collection[int]) -> bool:
    """Return whether ``form`` has a term in these components of its test or trial function.

    Components of Constants and Functions that are now zero count as zeros.
    """
    known = {
        leaf: only(leaf, _nonzero_components(leaf))
        for leaf in stored_leaves([form])
        if not isinstance(leaf, Symbol)
    }
    # The derivatives go first, as UFL cannot take that of a zero.
    plain = map_integrand_dags(WithoutVariables(), expand_derivatives(form))
    rest = ufl.replace(plain, {argument: only(argument, components)})
    # One that is divided by, in the idle branch of a conditional, must stay a symbol.
    with suppress(ValueError, ZeroDivisionError):
        rest = expand_indices(expand_derivatives(ufl.replace(rest, known)))
    return not expand_indices(expand_derivatives(rest)).empty()


class WithoutVariables(MultiFunction):
    """UFL does not see that a variable whose value is zero is zero."""

    ufl_type = MultiFunction.reuse_if_untouched

    def variable(self, _: Expr, value: Expr, __: Expr) -> Expr:
        """Return what the variable stands for."""
        return value


def nonzero_pattern(values: Iterable[Expr | ufl.Form]) -> list[list[int]]:
    """Return all that `reaches` reads of the data in ``values``."""
    leaves = stored_leaves(values)
    return [_nonzero_components(leaf) for leaf in leaves if not isinstance(leaf, Symbol)]


def _nonzero_components(leaf: fd.Constant | fd.Function) -> list[int]:
    if isinstance(leaf, fd.Constant):
        return np.flatnonzero(leaf.values()).tolist()
    found: list[bool] = []
    for part in leaf.subfunctions:
        values, width = part.dat.data_ro, math.prod(part.ufl_shape)
        nodal = part.ufl_element().mapping() == "identity"
        found.extend(values.reshape(-1, width).any(axis=0) if nodal else [values.any()] * width)
    return np.flatnonzero(np.any(leaf.function_space().comm.allgather(found), axis=0)).tolist()
