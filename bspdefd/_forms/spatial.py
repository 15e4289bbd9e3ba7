"""A problem's space, operator and boundary data, and the reading of other data on that space."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forms import data, spaces, tracing
from bspdefd._forms.bilinear import OWN_FORM, diffusion_form, mass_form
from bspdefd._forms.boundary import Subdomain, require_consistent
from bspdefd._forms.components import Entry, entries, only, reaches
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.reductions import reducing_on
from bspdefd._forms.spaces import Space
from bspdefd._forms.terms import is_linear_in
from bspdefd._forms.velocities import check_velocities
from bspdefd._numbers import whole_number

_CONSTANT_MASS = ": it cannot depend on t or w"
_BY_PARTS = (
    "Integrate by parts, with terms on the facets if the space is discontinuous, and give the weak "
    "form: {name}=lambda {arguments}, v: -k * inner(grad({u}), grad(v)) * dx is div(k grad {u})"
)
_DISCONTINUOUS_PART = (
    "{name} is for a discontinuous part of V, which has no nodes on the boundary: leave it out, "
    "and impose it by terms on the facets"
)


class SpatialForms:
    """The forms ``mass``, ``operator`` and ``flux`` (or None), and the ``dirichlet`` values.

    Boundary data are called with ``arguments``: "t", and "w" if the problem has one. Each Dirichlet
    value has the field's whole shape, and its subdomain knows the components that it is for.
    ``is_diffusion`` tells that the operator was given by its coefficient alone, and the mass not.
    """

    def __init__(
        self,
        space: Space,
        arguments: dict[str, Expr],
        operator: object,
        dirichlet: object,
        flux: object,
        robin: object,
        quadrature_degree: int | None,
        lumped: bool = False,
        mass: object = None,
    ) -> None:
        spaces.require_lagrange(space, "V")
        self.space, self.mesh, self.shape = space, spaces.mesh_of(space), space.value_shape
        self._arguments = arguments
        self.trial, self.test = fd.TrialFunction(space), fd.TestFunction(space)
        self.element_degree = spaces.degree_of(space)
        self.degree = 2 * self.element_degree + 2
        if quadrature_degree is not None:
            self.degree = whole_number(quadrature_degree, "quadrature_degree")
            highest = data.HIGHEST_QUADRATURE[self.mesh.topological_dimension]
            whole_number(self.degree, "quadrature_degree", 1, highest)
        self.lumped = lumped
        self.dx = self._nodal_rule() if lumped else fd.dx(domain=self.mesh, degree=self.degree)
        self.plain_mass = fd.inner(self.trial, self.test) * (self.dx if lumped else fd.dx)
        self.has_own_mass = mass is not None
        self.mass = self.plain_mass if mass is None else self._mass(mass)

        fixed = entries(dirichlet, "dirichlet", space, interior=True)
        fluxes, robins = entries(flux, "flux", space), entries(robin, "robin", space)
        require_consistent(
            [each.where for each in fixed],
            [each.where for each in fluxes + robins],
            math.prod(self.shape),
        )
        self._require_meant(fixed, fluxes + robins)
        self.is_diffusion = False
        self.operator = self._operator(1 if operator is None else operator)
        self.is_diffusion &= not robins and mass is None
        for each in robins:
            if not isinstance(each.given, tuple | list) or len(each.given) != 2:
                raise ProblemError(f"{each.name} must be a pair (k, g)")
            self.operator += self._robin_term(each)
            fluxes.append(replace(each, given=each.given[1]))
        self.dirichlet: list[tuple[Subdomain, Expr]] = []
        self.homogeneous = True
        for each in fixed:
            value = self.call(each.given, each.name, **arguments)
            self.dirichlet.append((each.where, each.whole(value, space)))
            self.homogeneous &= data.is_zero(value)
        self.flux = self._flux(fluxes)
        check_velocities(self.mass, self.operator, self.flux, fixed, robins)

    def mapped(self, change: Callable[[Any], Any]) -> SpatialForms:
        """Return a copy in which each datum has gone through ``change``."""
        other = copy.copy(self)
        other.mass, other.operator = change(self.mass), change(self.operator)
        other.dirichlet = [(where, change(value)) for where, value in self.dirichlet]
        other.flux = None if self.flux is None else change(self.flux)
        return other

    @property
    def constraints(self) -> tuple[int, ...]:
        """The components of the test function whose equations have no mass."""
        if not self.has_own_mass:
            return ()
        every = range(math.prod(self.shape))
        return tuple(i for i in every if not reaches(self.mass, self.test, [i]))

    def reaches_constraints(self, term: Expr | ufl.Form) -> bool:
        """Return whether a value or a linear form has a term in an equation without mass."""
        return bool(rows := self.constraints) and reaches(self.load(term), self.test, rows)

    def only_with_mass(self, value: Expr) -> Expr:
        """Return ``value``, with zeros for the equations that have no mass."""
        return only(value, set(range(math.prod(self.shape))) - set(self.constraints))

    def call(self, given: Any, name: str, measure: ufl.Measure = fd.dx, **arguments: Expr) -> Any:
        """Trace ``given``, in which `integral` has this ``measure`` by default."""
        with reducing_on(self.space, measure):
            return tracing.call(given, name, **arguments)

    def value(self, given: object, name: str, **arguments: Expr) -> Expr:
        """Return data that have the field's shape."""
        if len(self.space) > 1 and isinstance(given, list | tuple):
            given = [self.call(piece, name, **arguments) for piece in given]
        return data.field(self.call(given, name, **arguments), name, self.space)

    @staticmethod
    def is_weak(given: object, count: int) -> bool:
        """Return whether ``given`` takes the test function after ``count`` other arguments."""
        return len(tracing.required_parameters(given)) == count + 1

    def source(self, given: object, name: str, **arguments: Expr) -> Expr | ufl.Form | None:
        """Return a drift or driver: a value, a linear form, or None for zero."""
        unknown = "y" if "y" in arguments else "u"
        advice = _BY_PARTS.format(name=name, arguments=", ".join(arguments), u=unknown)
        weak = self.is_weak(given, len(arguments))
        value = self.call(given, name, self.dx, **arguments, **({"v": self.test} if weak else {}))
        if isinstance(value, ufl.Form):
            return self.weak_form(value, name)
        if data.is_zero(value):
            return None
        if weak:
            raise ProblemError(
                f"{name} has a parameter after ({', '.join(arguments)}), which is the test "
                "function v, so it must return a form, such as f * v * dx"
            )
        value = self.value(value, name, **arguments)
        require_no_lost_jumps(value, name, advice)
        return None if data.is_zero(value) else value

    def load(self, *terms: Expr | ufl.Form) -> ufl.Form:
        """Return the sum of ``terms`` as a linear form: values are integrated against v."""
        forms = [term for term in terms if isinstance(term, ufl.Form)]
        if values := [term for term in terms if not isinstance(term, ufl.Form)]:
            forms.append(fd.inner(sum(values[1:], values[0]), self.test) * self.dx)
        return sum(forms[1:], forms[0])

    def weak_form(self, form: ufl.Form, name: str) -> ufl.Form | None:
        """Return a user's linear form, or None if it is zero."""
        data.require_usable(form, name, self.mesh)
        if expand_derivatives(form).empty():
            return None
        if not is_linear_in(form, self.test):
            raise ProblemError(
                f"{name} is a form, so each of its terms must be linear in the test function v, "
                "its last parameter. For the integral of a value, write bs.integral(f)"
            )
        return form

    def _nodal_rule(self) -> ufl.Measure:
        if len({spaces.degree_of(part) for part in self.space.subspaces}) > 1:
            raise ProblemError(
                "lumped=True integrates at the nodes, so all parts of V must have the same degree"
            )
        # The one node of a piecewise constant is the midpoint rule.
        rule = {"scheme": "KMV"} if self.element_degree else {}
        return fd.dx(domain=self.mesh, degree=self.element_degree, **rule)

    def _mass(self, given: object) -> ufl.Form:
        with reducing_on(self.space, fd.dx):
            form = tracing.call(given, "mass", _CONSTANT_MASS, u=self.trial, v=self.test)
        return mass_form(form, self.space, self.dx if self.lumped else None)

    def _require_meant(self, fixed: list[Entry], natural: list[Entry]) -> None:
        parts = zip(self.space.subspaces, spaces.components_of_parts(self.space), strict=True)
        broken = [i for part, own in parts if not spaces.is_continuous(part) for i in own]
        for each in fixed:
            if any(map(each.where.has, broken)):
                mixed = len(self.space) > 1
                raise ProblemError(
                    _DISCONTINUOUS_PART.format(name=each.name) if mixed else OWN_FORM
                )
        for each in fixed + natural:
            if each.where.components is None and len(self.space) > 1 and self.constraints:
                raise ProblemError(
                    f"{each.name} would hold for all parts of V, those without mass too, such as a "
                    "pressure. Give a list with a dictionary for each part, as in "
                    '[{"on_boundary": 0}, {}]'
                )

    def _coefficients(self, given: object, others: int) -> dict[str, Expr]:
        """Return t, and w too if ``given`` has a parameter for it beside ``others``."""
        takes_w = len(tracing.required_parameters(given)) == others + 2
        return {k: v for k, v in self._arguments.items() if k == "t" or takes_w}

    def _operator(self, given: object) -> ufl.Form:
        trial, test = self.trial, self.test
        other = ", or (t, w, y, v)" * ("w" in self._arguments)
        with reducing_on(self.space, fd.dx):
            first = self._coefficients(given, 2)
            form = tracing.call(given, "operator", other, **first, y=trial, v=test)
        if not isinstance(form, ufl.Form):
            return self._diffusion_form(form)
        data.require_usable(form, "operator", self.mesh)
        if expand_derivatives(form).empty():
            return self._diffusion_form(0)
        if not is_linear_in(form, test, trial):
            raise ProblemError(
                "operator must be linear in both of its arguments; put sources and nonlinear terms "
                "in the driver or drift, with the opposite sign. Those take weak forms too, as in "
                "drift=lambda t, u, v: -u**2 * inner(grad(u), grad(v)) * dx"
            )
        return form

    def _diffusion_form(self, given: object) -> ufl.Form:
        self.is_diffusion = True
        return diffusion_form(given, self.space)

    def _robin_term(self, entry: Entry) -> ufl.Form:
        name, given = f"the coefficient in {entry.name}", entry.given[0]
        k = self.call(given, name, **self._coefficients(given, 0))
        product = fd.inner(only(self.trial, entry.where.components), self.test)
        return entry.where.integral(data.expression(k, name, (), self.mesh) * product, self.degree)

    def _flux(self, fluxes: list[Entry]) -> ufl.Form | None:
        form = ufl.Form([])
        for each in fluxes:
            value = self.call(each.given, each.name, **self._arguments)
            if not data.is_zero(value):
                whole = each.whole(value, self.space)
                form += each.where.integral(fd.inner(whole, self.test), self.degree)
        return None if expand_derivatives(form).empty() else form
