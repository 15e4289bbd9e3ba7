"""The bilinear forms of a mass, and of an operator that is given by its coefficient."""

from __future__ import annotations

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.classes import Expr

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data, spaces
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.spaces import Space
from bspdefd._forms.terms import is_linear_in

OWN_FORM = (
    "V is discontinuous, so the operator must be a form of your own, with terms on the facets, "
    "which also imposes any Dirichlet data"
)


def _by_part(given: object, space: Space) -> list[tuple[object, Space, Expr, Expr]]:
    """Return coefficients, each with its space and its trial and test functions."""
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    listed = list(given) if isinstance(given, list | tuple) else []
    if not len(listed) == len(space) > 1 or any(isinstance(x, list | tuple) for x in listed):
        return [(given, space, trial, test)]
    pieces = (listed, space.subspaces, spaces.split(trial, space), spaces.split(test, space))
    return list(zip(*pieces, strict=True))


def diffusion_form(given: object, space: Space) -> ufl.Form:
    """Return the form of -div(k grad u). On a mixed space ``given`` may list a k for each part."""
    mesh = spaces.mesh_of(space)
    terms = [_diffusion(*each) for each in _by_part(given, space)]
    form = sum(terms[1:], terms[0]) * fd.dx
    data.require_usable(form, "operator", mesh)
    return form


def _diffusion(given: object, space: Space, trial: Expr, test: Expr) -> Expr:
    mesh, shape = spaces.mesh_of(space), space.value_shape
    k = data.as_ufl(0 if data.is_zero(given) else given, "operator")
    if extract_arguments(k):
        raise ProblemError("operator must return a form: multiply it by dx")
    if not spaces.is_continuous(space) and not data.is_zero(given):
        raise ProblemError(OWN_FORM)
    dimension = mesh.geometric_dimension
    by_component = "operator=lambda t, u, v: inner(k * grad(u), grad(v)) * dx"
    if len(shape) == 1 and k.ufl_shape == shape * 2 != (1, 1):
        if shape != (dimension,):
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
    k = data.expression(k, "operator", (dimension,) * 2 if k.ufl_shape else (), mesh)
    require_no_lost_jumps(
        k, "operator", "Project the derivative on a continuous space first, or give a form"
    )
    gradient = fd.dot(fd.grad(trial), k.T) if k.ufl_shape else k * fd.grad(trial)
    return fd.inner(gradient, fd.grad(test))


def mass_form(given: object, space: Space, nodal: ufl.Measure | None) -> ufl.Form:
    """Return a user's mass: a form, a scalar density, or one for each part.

    Its integrals over cells get the ``nodal`` rule, if there is one.
    """
    mesh = spaces.mesh_of(space)
    if isinstance(given, ufl.Form):
        form = given
    else:
        terms = [_density(k, mesh) * fd.inner(u, v) for k, _, u, v in _by_part(given, space)]
        form = sum(terms[1:], terms[0]) * fd.dx(domain=mesh)
    data.require_usable(form, "mass", mesh)
    if expand_derivatives(form).empty():
        raise ProblemError("mass is zero, so the problem has no derivative in time")
    if not is_linear_in(form, fd.TestFunction(space), fd.TrialFunction(space)):
        raise ProblemError(
            "mass must be linear in both of its arguments, as in lambda u, v: inner(u, v) * dx"
        )
    if nodal is None:
        return form
    return ufl.Form(
        [
            each.reconstruct(metadata=nodal.metadata()) if each.integral_type() == "cell" else each
            for each in form.integrals()
        ]
    )


def _density(given: object, mesh: fd.MeshGeometry) -> Expr:
    if isinstance(given, Expr) and extract_arguments(given):
        raise ProblemError("mass must return a form: multiply it by dx")
    return ufl.zero() if data.is_zero(given) else data.expression(given, "mass", (), mesh)
