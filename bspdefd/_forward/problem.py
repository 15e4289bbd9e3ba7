"""The statement of a forward SPDE."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forms import data
from bspdefd._forms.derivatives import require_no_lost_jumps
from bspdefd._forms.reductions import terminals
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.statement import Problem, Statement, present
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol, Time
from bspdefd._noise.base import Noise, NoiseRecord
from bspdefd._numbers import Parameter, real_number
from bspdefd._threads import in_turn


@dataclass(frozen=True, eq=False)
class ForwardStatement(Statement):
    """The record of a `ForwardProblem`. Without a noise, the diffusion too is None."""

    u: Any
    alpha: float
    drift: Any
    diffusion: Any
    noise: NoiseRecord | None
    initial: Any
    exact: Any

    first_value = "initial value"

    def settings(self) -> dict[str, Any]:
        """Return T, alpha, and the kind and the parameters of the noise."""
        noise = self.noise and self.noise.settings()
        return {"T": self.T, "alpha": self.alpha, "noise": noise}

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        return {
            **super().data(),
            self.first_value: [self.initial],
            "drift": [self.forms.load(drift) for drift in present(self.drift)],
            "diffusion": []
            if self.diffusion is None
            else [self.diffusion, self.forms.load(self.u)],
        }

    def known_solution(self) -> list[Any]:
        """Return the exact solution, if it was given."""
        return present(self.exact)

    @property
    def is_multiplicative(self) -> bool:
        """Whether the diffusion depends on u."""
        return self.diffusion is not None and self.u in terminals(self.diffusion)

    def noise_term(self, increment: Any) -> Any:
        """Return the diffusion applied to an increment of the noise."""
        if self.diffusion.ufl_shape == increment.ufl_shape != ():
            return ufl.elem_mult(self.diffusion, increment)
        return self.diffusion * increment


def _order(given: Any, name: str) -> float:
    alpha = real_number(given, name)
    if not 0 < alpha <= 1:
        raise ProblemError(f"alpha must be in (0, 1], not {alpha:g}")
    return alpha


class ForwardProblem(Problem[ForwardStatement]):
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
    drift : ``drift(t, u)``, which may use x, the gradient of u, and `integral`; or the weak form
        ``drift(t, u, v)``, linear in the test function v.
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

    alpha = Parameter("alpha", _order)

    @in_turn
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
        self.T, self.alpha, self.noise = T, alpha, noise
        self._t = ConstantSymbol("t")
        t = Time(self._t)
        self._forms = forms = SpatialForms(
            V, {"t": t}, operator, dirichlet, flux, robin, quadrature_degree, bool(lumped)
        )
        self._u = FunctionSymbol(V, "u")
        self._drift = forms.source(drift, "drift", t=t, u=self._u)
        self._diffusion = forms.call(diffusion, "diffusion", forms.dx, t=t, u=self._u)
        takes_x = inspect.isfunction(initial) and inspect.signature(initial).parameters
        position = {"x": fd.SpatialCoordinate(forms.mesh)} if takes_x else {}
        self._initial = forms.value(initial, "initial", **position)
        self._exact = None if exact is None else forms.value(exact, "exact", t=t)
        self._checked_diffusion: Any = None
        self._statement()
        ignored = self._diffusion
        if (
            noise is None
            and isinstance(ignored, ufl.classes.Expr)
            and self._u in terminals(ignored)
        ):
            warn(
                "the problem has a diffusion but no noise, so it is solved without either. Give a "
                "noise, such as noise=WhiteNoise(). If you meant the k of -div(k grad u), that is "
                "operator=",
                StatementWarning,
            )

    @property
    def lumped(self) -> bool:
        """Whether the mass, drift and noise are integrated at the nodes."""
        return self._forms.lumped

    def _statement(self) -> ForwardStatement:
        if not isinstance(self.noise, Noise | None):
            raise ProblemError(
                f"noise must be a noise, such as WhiteNoise(), or None; not {self.noise!r}"
            )
        noise = None if self.noise is None else NoiseRecord(self.noise)
        if noise is not None and self._checked_diffusion is None:
            noise.require_supported(self._forms)
            self._checked_diffusion = _diffusion(self._diffusion, self._forms)
        silent = noise is None or data.is_zero(self._diffusion)
        return ForwardStatement(
            forms=self._forms,
            T=self.T,
            t=self._t,
            u=self._u,
            alpha=self.alpha,
            drift=self._drift,
            diffusion=None if silent else self._checked_diffusion,
            noise=None if silent else noise,
            initial=self._initial,
            exact=self._exact,
        )


def _diffusion(value: Any, forms: SpatialForms) -> Any:
    g = data.as_ufl(value, "diffusion")
    allowed = [(), forms.shape, *[forms.shape * 2] * (len(forms.shape) == 1)]
    shape = g.ufl_shape if g.ufl_shape in allowed else forms.shape
    g = data.expression(g, "diffusion", shape, forms.mesh)
    require_no_lost_jumps(
        g, "diffusion", "A diffusion may have first derivatives, on a continuous space"
    )
    if len(shape) == 2 and shape == forms.shape and shape[0] == shape[1] > 1:
        warn(
            "diffusion is a square matrix on a space of square matrices, which can be read two "
            "ways. It is taken to scale each component of the noise, not as a matrix product. For "
            "the product, state the problem on a VectorFunctionSpace, where a matrix mixes them",
            StatementWarning,
        )
    return g
