"""The statement of a forward SPDE."""

from __future__ import annotations

import inspect
from typing import Any

import firedrake as fd
import ufl

from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.spatial import SpatialForms
from bspdefd._noise.base import Noise
from bspdefd._numbers import positive_number, real_number


class ForwardProblem:
    """The Itô SPDE ``du/dt + D^(1-alpha) A u = drift + diffusion * noise`` on [0, T].

    D is the Riemann-Liouville derivative in time, so alpha = 1 is the ordinary equation. Each
    callable is called once, with UFL symbols. A number, Constant, Function or UFL expression can
    stand in its place.

    Parameters
    ----------
    V : a scalar, vector or tensor Lagrange space.
    T : the final time.
    operator : ``operator(t, u, v)``, the bilinear form of A; or k, for ``-div(k grad u)``.
        Minus the Laplacian by default.
    drift : ``drift(t, u)``, which may use x and the gradient of u.
    diffusion : ``diffusion(t, u)``. The noise has the shape of u: a scalar scales it, a value of
        that shape scales each component, and a square matrix mixes the components of a vector.
    noise : a `WhiteNoise`, `QWiener`, `MaternNoise` or `FractionalSheet`; None for no noise.
    initial : u at time 0, which is interpolated. Dirichlet data replace it on their subdomains.
    dirichlet, flux : subdomain -> ``g(t)``, the value of u or its conormal derivative.
    robin : subdomain -> ``(k(t), g(t))``, for conormal derivative + k u = g.
    lumped : integrate the mass, drift and noise at the nodes. With degree 1 on a uniform interval
        this is the finite difference method.
    alpha : the order in time, in (0, 1].
    exact : ``exact(t)``, the solution of a problem without noise, for `convergence`.
    quadrature_degree : for the drift, the noise and the fluxes; 2 * degree + 2 by default.
    """

    def __init__(
        self,
        V: Any,
        T: float,
        *,
        operator: Any = None,
        drift: Any = 0,
        diffusion: Any = 1,
        noise: Noise | None = None,
        initial: Any = 0,
        dirichlet: Any = None,
        flux: Any = None,
        robin: Any = None,
        lumped: bool = False,
        alpha: float = 1,
        exact: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.V, self.noise, self.lumped = V, noise, bool(lumped)
        self.T = positive_number(T, "T")
        self.alpha = real_number(alpha, "alpha")
        if not 0 < self.alpha <= 1:
            raise ProblemError(f"alpha must be in (0, 1], not {self.alpha:g}")
        if not isinstance(noise, Noise | None):
            raise ProblemError(
                f"noise must be a noise, such as WhiteNoise(), or None; not {noise!r}"
            )

        self._t = data.Placeholder(0.0, name="t")
        t = ufl.variable(self._t)
        self._forms = forms = SpatialForms(
            V, {"t": t}, operator, dirichlet, flux, robin, quadrature_degree, self.lumped
        )
        if noise is not None:
            noise._require_supported(forms)
        self._u = fd.Function(V, name="u")
        value = data.call(drift, "drift", t=t, u=self._u)
        self._drift = None if data.is_zero(value) else forms.value(value, "drift")
        value = data.call(diffusion, "diffusion", t=t, u=self._u)
        silent = noise is None or data.is_zero(value)
        self._diffusion = None if silent else _diffusion(value, forms)
        takes_x = inspect.isfunction(initial) and inspect.signature(initial).parameters
        position = {"x": fd.SpatialCoordinate(forms.mesh)} if takes_x else {}
        self._initial = forms.value(initial, "initial", **position)
        self._exact = None if exact is None else forms.value(exact, "exact", t=t)

    def _noise_term(self, increment: Any) -> Any:
        """Return the diffusion applied to an increment of the noise."""
        g: Any = self._diffusion
        if g.ufl_shape == increment.ufl_shape != ():
            return ufl.elem_mult(g, increment)
        return g * increment


def _diffusion(value: Any, forms: SpatialForms) -> Any:
    g = data.as_ufl(value, "diffusion")
    allowed = [(), forms.shape, *[forms.shape * 2] * (len(forms.shape) == 1)]
    return data.expression(
        g, "diffusion", g.ufl_shape if g.ufl_shape in allowed else forms.shape, forms.mesh
    )
