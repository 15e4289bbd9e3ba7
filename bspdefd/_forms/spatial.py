"""The linear part of a problem: its space, operator and boundary data, as UFL."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.boundary import (
    Subdomain,
    by_subdomain,
    require_consistent,
    require_known_measures,
)
from bspdefd._forms.terms import is_bilinear
from bspdefd._numbers import whole_number


class SpatialForms:
    """The forms ``mass``, ``operator`` and ``flux`` (or None), and the ``dirichlet`` values.

    Boundary data are called with ``arguments``, of which the operator sees only the time "t".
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
        data.require_lagrange(space, "V")
        self.space, self.mesh, self.shape = space, space.mesh(), space.value_shape
        self._arguments = arguments
        self.trial, self.test = fd.TrialFunction(space), fd.TestFunction(space)
        self.element_degree = data.degree_of(space)
        self.degree = 2 * self.element_degree + 2
        if quadrature_degree is not None:
            self.degree = whole_number(quadrature_degree, "quadrature_degree")

        fixed = by_subdomain(dirichlet, "dirichlet", self.mesh, interior=True)
        fluxes = by_subdomain(flux, "flux", self.mesh)
        robins = by_subdomain(robin, "robin", self.mesh)
        require_consistent([where for where, _ in fixed], [where for where, _ in fluxes + robins])
        if not data.is_continuous(space) and (fixed or not _is_form_or_zero(operator)):
            raise ProblemError(
                "V is discontinuous, so the operator must be a form of your own, "
                "which also imposes any Dirichlet data"
            )

        self.lumped = lumped
        self.dx = fd.dx(domain=self.mesh, degree=self.degree)
        if lumped:
            self.dx = fd.dx(domain=self.mesh, scheme="KMV", degree=self.element_degree)
        self.mass = fd.inner(self.trial, self.test) * (self.dx if lumped else fd.dx)
        self.operator = self._operator(1 if operator is None else operator)
        for where, pair in robins:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ProblemError(f"robin[{where.key!r}] must be a pair (k, g)")
            self.operator += self._robin_term(where, pair[0])
            fluxes.append((where, pair[1]))
        self.dirichlet, self.homogeneous = [], True
        for where, given in fixed:
            name = f"dirichlet[{where.key!r}]"
            value = data.call(given, name, **arguments)
            self.dirichlet.append((where, self.value(value, name)))
            self.homogeneous &= data.is_zero(value)
        self.flux = self._flux(fluxes)

    def value(self, given: Any, name: str, **arguments: Any) -> Any:
        """Return data that have the field's shape."""
        return data.expression(data.call(given, name, **arguments), name, self.shape, self.mesh)

    def load(self, value: Any) -> Any:
        """Return the form of the integral of ``value`` against the test function."""
        return fd.inner(value, self.test) * self.dx

    def _operator(self, given: Any) -> Any:
        trial, test = self.trial, self.test
        form = data.call(given, "operator", t=self._arguments["t"], y=trial, v=test)
        if isinstance(form, ufl.Form) and expand_derivatives(form).empty():
            form = 0
        if not isinstance(form, ufl.Form):
            k = data.as_ufl(0 if data.is_zero(form) else form, "operator")
            if ufl.algorithms.extract_arguments(k):
                raise ProblemError("operator must return a form: multiply it by dx")
            tensor = (self.mesh.geometric_dimension,) * 2
            k = data.expression(k, "operator", tensor if k.ufl_shape else (), self.mesh)
            gradient = fd.dot(fd.grad(trial), k.T) if k.ufl_shape else k * fd.grad(trial)
            return fd.inner(gradient, fd.grad(test)) * fd.dx
        data.require_mesh(form, "operator", self.mesh)
        if not is_bilinear(form, test, trial):
            raise ProblemError(
                "operator must be linear in both of its arguments; "
                "put sources and nonlinear terms in the driver or drift"
            )
        require_known_measures(form, "operator", self.mesh)
        return form

    def _robin_term(self, where: Subdomain, given: Any) -> Any:
        name = f"the coefficient in robin[{where.key!r}]"
        k = data.expression(data.call(given, name, t=self._arguments["t"]), name, (), self.mesh)
        return where.integral(k * fd.inner(self.trial, self.test), self.degree)

    def _flux(self, fluxes: list[tuple[Subdomain, Any]]) -> Any:
        form = ufl.Form([])
        for where, given in fluxes:
            name = f"flux[{where.key!r}]"
            value = data.call(given, name, **self._arguments)
            if not data.is_zero(value):
                form += where.integral(fd.inner(self.value(value, name), self.test), self.degree)
        return None if expand_derivatives(form).empty() else form


def _is_form_or_zero(operator: Any) -> bool:
    return data.is_zero(operator) or (
        callable(operator) and not isinstance(operator, ufl.classes.Expr)
    )
