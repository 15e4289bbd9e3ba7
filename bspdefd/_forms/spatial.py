"""A problem's space, operator and boundary data, and the reading of other data on that space."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data, spaces, tracing
from bspdefd._forms.boundary import Subdomain, by_subdomain, require_consistent
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.reductions import reducing_on
from bspdefd._forms.terms import is_linear_in
from bspdefd._numbers import whole_number

_OWN_FORM = (
    "V is discontinuous, so the operator must be a form of your own, with terms on the facets, "
    "which also imposes any Dirichlet data"
)
_BY_PARTS = (
    "Integrate by parts, with terms on the facets if the space is discontinuous, and give the weak "
    "form: {name}=lambda {arguments}, v: -k * inner(grad({u}), grad(v)) * dx is div(k grad {u})"
)


class SpatialForms:
    """The forms ``mass``, ``operator`` and ``flux`` (or None), and the ``dirichlet`` values.

    Boundary data are called with ``arguments``, of which the operator sees only the time "t".
    ``is_diffusion`` tells that the operator was given by its coefficient alone.
    """

    def __init__(
        self,
        space: Any,
        arguments: dict[str, Any],
        operator: Any,
        dirichlet: Any,
        flux: Any,
        robin: Any,
        quadrature_degree: int | None,
        lumped: bool = False,
    ) -> None:
        spaces.require_lagrange(space, "V")
        self.space, self.mesh, self.shape = space, space.mesh(), space.value_shape
        self._arguments = arguments
        self.trial, self.test = fd.TrialFunction(space), fd.TestFunction(space)
        self.element_degree = spaces.degree_of(space)
        self.degree = 2 * self.element_degree + 2
        if quadrature_degree is not None:
            self.degree = whole_number(quadrature_degree, "quadrature_degree")
            highest = data.HIGHEST_QUADRATURE[self.mesh.topological_dimension]
            whole_number(self.degree, "quadrature_degree", 1, highest)

        fixed = by_subdomain(dirichlet, "dirichlet", self.mesh, interior=True)
        fluxes = by_subdomain(flux, "flux", self.mesh)
        robins = by_subdomain(robin, "robin", self.mesh)
        require_consistent([where for where, _ in fixed], [where for where, _ in fluxes + robins])
        if fixed and not spaces.is_continuous(space):
            raise ProblemError(_OWN_FORM)

        self.lumped = lumped
        self.dx = fd.dx(domain=self.mesh, degree=self.degree)
        if lumped:
            # The one node of a piecewise constant is the midpoint rule.
            rule = {"scheme": "KMV"} if self.element_degree else {}
            self.dx = fd.dx(domain=self.mesh, degree=self.element_degree, **rule)
        self.mass = fd.inner(self.trial, self.test) * (self.dx if lumped else fd.dx)
        self.is_diffusion = False
        self.operator = self._operator(1 if operator is None else operator)
        self.is_diffusion &= not robins
        for where, pair in robins:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ProblemError(f"robin[{where.key!r}] must be a pair (k, g)")
            self.operator += self._robin_term(where, pair[0])
            fluxes.append((where, pair[1]))
        self.dirichlet, self.homogeneous = [], True
        for where, given in fixed:
            name = f"dirichlet[{where.key!r}]"
            value = self.call(given, name, **arguments)
            self.dirichlet.append((where, self.value(value, name)))
            self.homogeneous &= data.is_zero(value)
        self.flux = self._flux(fluxes)

    def mapped(self, change: Callable[[Any], Any]) -> SpatialForms:
        """Return a copy in which each datum has gone through ``change``."""
        other = copy.copy(self)
        other.operator = change(self.operator)
        other.dirichlet = [(where, change(value)) for where, value in self.dirichlet]
        other.flux = None if self.flux is None else change(self.flux)
        return other

    def call(self, given: Any, name: str, measure: Any = fd.dx, **arguments: Any) -> Any:
        """Trace ``given``, in which `integral` has this ``measure`` by default."""
        with reducing_on(self.space, measure):
            return tracing.call(given, name, **arguments)

    def value(self, given: Any, name: str, **arguments: Any) -> Any:
        """Return data that have the field's shape."""
        return data.expression(self.call(given, name, **arguments), name, self.shape, self.mesh)

    def source(self, given: Any, name: str, **arguments: Any) -> Any:
        """Return a drift or driver: a value, a linear form, or None for zero."""
        unknown = "y" if "y" in arguments else "u"
        advice = _BY_PARTS.format(name=name, arguments=", ".join(arguments), u=unknown)
        weak = len(tracing.required_parameters(given)) == len(arguments) + 1
        value = self.call(given, name, self.dx, **arguments, **({"v": self.test} if weak else {}))
        if isinstance(value, ufl.Form):
            return self._weak_form(value, name)
        if data.is_zero(value):
            return None
        if weak:
            raise ProblemError(
                f"{name} has a parameter after ({', '.join(arguments)}), which is the test "
                "function v, so it must return a form, such as f * v * dx"
            )
        value = self.value(value, name)
        require_no_lost_jumps(value, name, advice)
        return value

    def load(self, *terms: Any) -> Any:
        """Return the sum of ``terms`` as a linear form: values are integrated against v."""
        forms = [term for term in terms if isinstance(term, ufl.Form)]
        if values := [term for term in terms if not isinstance(term, ufl.Form)]:
            forms.append(fd.inner(sum(values[1:], values[0]), self.test) * self.dx)
        return sum(forms[1:], forms[0])

    def _weak_form(self, form: Any, name: str) -> Any:
        data.require_usable(form, name, self.mesh)
        if expand_derivatives(form).empty():
            return None
        if not is_linear_in(form, self.test):
            raise ProblemError(
                f"{name} is a form, so each of its terms must be linear in the test function v, "
                "its last parameter. For the integral of a value, write bs.integral(f)"
            )
        return form

    def _operator(self, given: Any) -> Any:
        trial, test = self.trial, self.test
        form = self.call(given, "operator", t=self._arguments["t"], y=trial, v=test)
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

    def _diffusion_form(self, given: Any) -> Any:
        """Return the form of -div(k grad u)."""
        self.is_diffusion = True
        k = data.as_ufl(0 if data.is_zero(given) else given, "operator")
        if extract_arguments(k):
            raise ProblemError("operator must return a form: multiply it by dx")
        if not spaces.is_continuous(self.space) and not data.is_zero(given):
            raise ProblemError(_OWN_FORM)
        dimension = self.mesh.geometric_dimension
        by_component = "operator=lambda t, u, v: inner(k * grad(u), grad(v)) * dx"
        if len(self.shape) == 1 and k.ufl_shape == self.shape * 2 != (1, 1):
            if self.shape != (dimension,):
                raise ProblemError(
                    f"operator has shape {k.ufl_shape}, but a matrix is read as anisotropy in "
                    f"space. For diffusivities of the components, write {by_component}"
                )
            warn(
                "operator is a matrix k on a vector space, which can be read two ways. It is taken "
                "as anisotropy in space, the same for each component: operator=lambda t, u, v: "
                "inner(grad(u) * k.T, grad(v)) * dx. For diffusivities of the components "
                f"(species), write {by_component}. Either form ends this warning",
                StatementWarning,
            )
        k = data.expression(k, "operator", (dimension,) * 2 if k.ufl_shape else (), self.mesh)
        require_no_lost_jumps(
            k, "operator", "Project the derivative on a continuous space first, or give a form"
        )
        trial = self.trial
        gradient = fd.dot(fd.grad(trial), k.T) if k.ufl_shape else k * fd.grad(trial)
        form = fd.inner(gradient, fd.grad(self.test)) * fd.dx
        data.require_usable(form, "operator", self.mesh)
        return form

    def _robin_term(self, where: Subdomain, given: Any) -> Any:
        name = f"the coefficient in robin[{where.key!r}]"
        k = data.expression(self.call(given, name, t=self._arguments["t"]), name, (), self.mesh)
        return where.integral(k * fd.inner(self.trial, self.test), self.degree)

    def _flux(self, fluxes: list[tuple[Subdomain, Any]]) -> Any:
        form = ufl.Form([])
        for where, given in fluxes:
            name = f"flux[{where.key!r}]"
            value = self.call(given, name, **self._arguments)
            if not data.is_zero(value):
                form += where.integral(fd.inner(self.value(value, name), self.test), self.degree)
        return None if expand_derivatives(form).empty() else form
