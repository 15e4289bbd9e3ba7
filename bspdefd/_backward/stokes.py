"""The statement of a backward stochastic Stokes problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from bspdefd._backward.problem import BackwardProblem, BackwardStatement
from bspdefd._backward.state import Diffusion
from bspdefd._errors import ProblemError
from bspdefd._forms import data, spaces, tracing
from bspdefd._forms.reading import Reading
from bspdefd._threads import in_turn

_TAYLOR_HOOD = 'VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)'


@dataclass(frozen=True, eq=False)
class StokesStatement(BackwardStatement):
    """The record of a `BackwardStokesProblem`, whose pressure is in ``Q``."""

    Q: Any
    viscosity: Any
    divergence_free_z: bool

    def settings(self) -> dict[str, Any]:
        """Return T, the start, and how z is found."""
        return {**super().settings(), "divergence_free_z": self.divergence_free_z}

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        return {**super().data(), "pressure space": [fd.TestFunction(self.Q)]}

    def require_viscous(self, times: Any) -> None:
        """Raise unless the viscosity is positive, in the middle of each cell, at these times."""
        mesh = self.forms.mesh
        for t in times:
            self.t.assign(t)
            if isinstance(self.viscosity, fd.Constant):
                least = float(self.viscosity)
            else:
                values = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(self.viscosity)
                least = min(mesh.comm.allgather(values.dat.data_ro.min(initial=float("inf"))))
            if not least > 0:
                raise ProblemError(f"viscosity must be positive, not {least:g}")

    def outflow(self, velocity: Expr) -> Expr:
        """Return the normal component."""
        return fd.dot(velocity, fd.FacetNormal(self.forms.mesh))


class BackwardStokesProblem(BackwardProblem):
    """``-du + (-viscosity Δu + grad p) dt = driver dt - z dW`` and ``div u = 0``, on [0, T].

    Parameters
    ----------
    Z : an inf-sup stable mixed space of velocity and pressure, such as Taylor-Hood.
    viscosity : a positive number, Constant, Function or UFL expression, or ``viscosity(t)``.
    driver : ``driver(t, w, u, z)``, or the weak form ``driver(t, w, u, z, v)``.
    dirichlet : subdomain -> ``g(t, w)``, the velocity. If they cover the boundary, their net flux
        must vanish, and the pressure has mean zero.
    flux : subdomain -> ``g(t, w)``, the value of ``viscosity du/dn - p n``. It is zero by default,
        which makes an outflow boundary.
    exact : ``exact(t, w)``, the pair (u, p).
    divergence_free_z : False takes z from a plain mass solve, as Sun, Zhao and Zhao (2025) do. That
        is less accurate, and costs a second-order θ-scheme its order in z.

    The others are those of `BackwardProblem`, but an ``obstacle`` is refused.
    """

    _unknown = "u"

    @in_turn
    def __init__(
        self,
        Z: Any,
        T: float,
        *,
        terminal: Any,
        viscosity: Any = 1,
        driver: Any = 0,
        dirichlet: Any = None,
        flux: Any = None,
        obstacle: None = None,
        state: Diffusion | Sequence[Diffusion] | None = None,
        noise_dim: int | None = None,
        start: Any = None,
        exact: Any = None,
        divergence_free_z: bool = True,
        quadrature_degree: int | None = None,
    ) -> None:
        if obstacle is not None:
            raise ProblemError(
                "an obstacle cannot be combined with a Stokes problem: a velocity that is held at "
                "some nodes need not be able to have div u = 0"
            )
        V, self._Q = stable_pair(Z)
        self.Z, self.divergence_free_z = Z, bool(divergence_free_z)

        def operator(t: Any, y: Any, v: Any) -> Any:
            given = tracing.call(viscosity, "viscosity", ": it cannot depend on w", t=t)
            self._viscosity = nu = data.expression(given, "viscosity", (), V.mesh())
            return nu

        if data.is_zero(viscosity):
            raise ProblemError("viscosity must be positive, not 0")
        super().__init__(
            V, T, terminal=terminal, operator=operator, driver=driver, dirichlet=dirichlet,
            flux=flux, state=state, noise_dim=noise_dim, start=start, exact=exact,
            quadrature_degree=quadrature_degree,
        )  # fmt: skip
        own: Any = Reading(self).own
        own.require_viscous([0.0, self.T / 2, self.T])

    def _exact_fields(self, given: Any) -> dict[str, Any]:
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ProblemError("exact must give the pair (u, p)")
        pressure = data.expression(given[1], "the exact pressure", (), self._forms.mesh)
        return {"u": self._forms.value(given[0], "the exact velocity"), "p": pressure}

    def _statement(self) -> StokesStatement:
        return StokesStatement(
            **vars(super()._statement()),
            Q=self._Q,
            viscosity=self._viscosity,
            divergence_free_z=bool(self.divergence_free_z),
        )


def stable_pair(Z: Any) -> tuple[Any, Any]:
    """Return the velocity and pressure spaces of ``Z``, which must be inf-sup stable."""
    if not isinstance(Z, fd.functionspaceimpl.WithGeometry) or len(Z) != 2:
        raise ProblemError(
            f"Z must be a mixed space of velocity and pressure, such as {_TAYLOR_HOOD}"
        )
    V, Q = (part.collapse() for part in Z.subspaces)
    mesh = V.mesh()
    dimension = mesh.geometric_dimension
    if dimension < 2 or V.value_shape != (dimension,) or Q.value_shape != ():
        raise ProblemError(
            "Z must be a mixed space of a vector velocity and then a scalar pressure, in 2D or "
            "3D, "
            f"such as {_TAYLOR_HOOD}; its shapes are {V.value_shape} and {Q.value_shape}"
        )
    for space in (V, Q):
        spaces.require_lagrange(space, "each part of Z")
    high, low = spaces.degree_of(V), spaces.degree_of(Q)
    gap = 1 if spaces.is_continuous(Q) else dimension if mesh.ufl_cell().is_simplex else 2
    lagrange = V.ufl_element().family() in ("Lagrange", "Q", "TensorProductElement")
    if high < low + gap or not (lagrange and spaces.is_continuous(V)):
        raise ProblemError(
            f"Z is {'an equal-order pair, which is not' if high == low else 'not known to be'} "
            f"inf-sup stable: a pressure of degree {low} needs a continuous Lagrange velocity of "
            f"degree {low + gap} or more. Use Taylor-Hood: {_TAYLOR_HOOD}"
        )
    return V, Q
