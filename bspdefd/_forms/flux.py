"""The flux of Dirichlet data through the boundary, as a constraint sees it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Expr, Grad

from bspdefd._forms.boundary import Subdomain
from bspdefd._forms.components import only, reaches
from bspdefd._forms.spaces import tensor
from bspdefd._forms.spatial import SpatialForms

Flux = Callable[[Expr], Expr]
"""The integrand over the boundary, for a value of the field there."""


def normal_flux(forms: SpatialForms, component: int) -> Flux | None:
    """Return what the divergence theorem makes of one equation of the operator, tested with 1.

    The term C : grad u gives C : (u n^T). None, if the equation has other kinds of terms.
    """
    trial, test = forms.trial, forms.test
    unit = tensor([int(i == component) for i in range(math.prod(forms.shape))], forms.shape)
    integrands = []
    for integral in expand_derivatives(forms.operator).integrals():
        if not reaches(ufl.Form([integral]), test, [component]):
            continue
        second = any(isinstance(x.ufl_operands[0], Grad) for x in extract_type(integral, Grad))
        if second or (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            return None
        integrands.append(integral.integrand())

    def flux(g: Expr) -> Expr:
        slope = (
            ufl.outer(g, fd.FacetNormal(forms.mesh))
            if g.ufl_shape
            else g * fd.FacetNormal(forms.mesh)
        )
        nothing = {x: ufl.zero(*x.ufl_shape) for x in (trial, Grad(test))}
        mapping = {**nothing, test: unit, Grad(trial): slope}
        return sum((ufl.replace(each, mapping) for each in integrands), ufl.zero())

    return flux


def net_flux(forms: SpatialForms, flux: Flux) -> list[ufl.Form]:
    """Return the forms of the Dirichlet data's net flux, and of what quadrature may explain.

    The list is empty if the flux is zero whatever the data are.
    """
    alike: dict[tuple[bool, ...], list[int]] = defaultdict(list)
    for i in range(math.prod(forms.shape)):
        alike[tuple(where.has(i) for where, _ in forms.dirichlet)].append(i)
    degree = forms.degree + 4
    net = allowed = ufl.Form([])
    for components in alike.values():
        later: set[object] = set()
        for where, whole in reversed(forms.dirichlet):
            if not where.has(components[0]):
                continue
            g = only(whole, components)
            if "on_boundary" not in later or where.covers() - later:
                through = flux(g)
                net += where.integral(through, degree)
                size = 1e-3 * abs(through) + 1e-9 * fd.sqrt(fd.inner(g, g))
                allowed += where.integral(size, degree)
                if replaced := tuple(sorted(where.covers() & later, key=str)):
                    net += Subdomain(forms.mesh, replaced).integral(-through, degree)
            later |= where.covers()
    return [] if expand_derivatives(net).empty() else [net, allowed]
