"""Boundary subdomains, and the data that users give on them."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import Space

_ENDS = {"bottom": fd.ds_b, "top": fd.ds_t}


@dataclass(frozen=True)
class Subdomain:
    """Part of a mesh's boundary: a marker, a tuple of markers, "on_boundary", "top" or "bottom".

    Data on it are for these ``components`` of the flat field; for all, if that is None.
    """

    mesh: fd.MeshGeometry
    key: Any
    components: tuple[int, ...] | None = None

    def has(self, component: int) -> bool:
        """Return whether its data are for this component."""
        return self.components is None or component in self.components

    @property
    def parts(self) -> tuple[Any, ...]:
        """The markers and names that the key lists."""
        return self.key if isinstance(self.key, tuple) else (self.key,)

    def covers(self) -> set[Any]:
        """Return the markers and names that lie in this subdomain."""
        whole = _exterior_markers(self.mesh) if "on_boundary" in self.parts else []
        return {*self.parts, *whole}

    def nodes(self, space: Space) -> NDArray[np.integer]:
        """Return the local nodes of ``space`` in the closure of this subdomain."""
        return np.concatenate([space.boundary_nodes(part) for part in self.parts])

    def integral(self, integrand: Expr, degree: int) -> ufl.Form:
        """Return the form that integrates over this subdomain."""
        sides = fd.ds_v if self.mesh.extruded else fd.ds
        total = 0
        for part in self.parts:
            marker = "everywhere" if isinstance(part, str) else part
            total += integrand * _ENDS.get(part, sides)(marker, domain=self.mesh, degree=degree)
        return total


def _markers(mesh: fd.MeshGeometry) -> list[int]:
    """Return the markers that some facet has. A periodic mesh lists those of its seam too."""
    plex, listed = mesh.topology_dm, map(int, mesh.exterior_facets.unique_markers)
    here = {marker for marker in listed if plex.getStratumSize("Face Sets", marker)}
    return sorted(set().union(*mesh.comm.allgather(here)))


def _exterior_markers(mesh: fd.MeshGeometry) -> list[int]:
    facets, plex = mesh.exterior_facets.facets, mesh.topology_dm
    here = {
        marker
        for marker in _markers(mesh)
        if plex.getStratumSize("Face Sets", marker)
        and np.isin(plex.getStratumIS("Face Sets", marker).indices, facets).any()
    }
    return sorted(set().union(*mesh.comm.allgather(here)))


def _known(mesh: fd.MeshGeometry, interior: bool) -> list[Any]:
    bounded = mesh.comm.allreduce(mesh.exterior_facets.set.size) > 0
    ends = list(_ENDS) if mesh.extruded and not mesh.extruded_periodic else []
    markers = _markers(mesh) if interior else _exterior_markers(mesh)
    return [*markers, *["on_boundary"] * bounded, *ends]


def _require_known(part: Any, known: list[Any], name: str) -> None:
    if isinstance(part, bool) or not isinstance(part, str | numbers.Integral) or part not in known:
        has = f"has {', '.join(map(repr, known))}" if known else "has none"
        raise ProblemError(f"unknown subdomain {part!r} in {name}: the mesh {has}")


def by_subdomain(
    given: Any, name: str, mesh: fd.MeshGeometry, interior: bool = False
) -> list[tuple[Subdomain, Any]]:
    """Return the entries of a user's dictionary. ``interior`` allows marked interior facets."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise ProblemError(
            f'{name} must be a dictionary from subdomains to data, such as {{"on_boundary": 0}}, '
            "or a list of those: one for each part of a mixed space, or component of a vector"
        )
    entries = [(Subdomain(mesh, key), value) for key, value in given.items()]
    known = _known(mesh, interior) if entries else []
    for subdomain, _ in entries:
        for part in subdomain.parts or [()]:
            _require_known(part, known, name)
    return entries


def require_consistent(dirichlet: list[Subdomain], natural: list[Subdomain], width: int) -> None:
    """Raise if flux or Robin data, on ``width`` components, would be ignored or counted twice."""
    if not natural:
        return

    def places(subdomain: Subdomain) -> set[tuple[Any, int]]:
        return set(itertools.product(subdomain.covers(), filter(subdomain.has, range(width))))

    fixed = set().union(*map(places, dirichlet))
    seen: set[Any] = set()
    for subdomain in natural:
        covers = places(subdomain)
        if covers <= fixed:
            raise ProblemError(
                f"subdomain {subdomain.key!r} has Dirichlet data, so its flux would be ignored"
            )
        if covers & seen or len(set(subdomain.parts)) < len(subdomain.parts):
            raise ProblemError(f"subdomain {subdomain.key!r} is given flux or Robin data twice")
        seen |= covers


def require_known_measures(form: ufl.Form, name: str, mesh: fd.MeshGeometry) -> None:
    """Raise if ``form`` integrates over a marker that the mesh lacks, which would give zero."""
    for integral in form.integrals():
        marked = integral.subdomain_id()
        if isinstance(marked, str):
            continue
        if integral.integral_type() in ("exterior_facet", "exterior_facet_vert"):
            known = _exterior_markers(mesh)
        elif integral.integral_type() in ("interior_facet", "interior_facet_vert"):
            known = _markers(mesh)
        else:
            here = mesh.topology_dm.getLabelIdIS("Cell Sets").indices.tolist()
            known = sorted(set().union(*mesh.comm.allgather(here)))
        for marker in marked if isinstance(marked, tuple) else (marked,):
            _require_known(marker, known, f"the {integral.integral_type()} integral of {name}")
