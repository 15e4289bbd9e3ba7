"""The statement of a forward SPDE."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forms.reading import EXACT
from bspdefd._forms.reductions import terminals
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.statement import Problem, Statement, present
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol, Time
from bspdefd._forward.diffusions import (
    Diffusions,
    Term,
    has_gradient,
    multiplies_on_facets,
    noises_of,
)
from bspdefd._noise.base import Noise, NoiseRecord
from bspdefd._noise.inputs import InputRecord, random_inputs
from bspdefd._numbers import Parameter, real_number
from bspdefd._threads import in_turn


@dataclass(frozen=True, eq=False)
class ForwardStatement(Statement):
    """The record of a `ForwardProblem`.

    ``noises`` has None for one whose diffusion is zero. Each of the others has the symbol for its
    increment, its diffusion as that was stated, and its term g(u) dW. ``inputs`` has the symbols
    of the random inputs.
    """

    u: Expr
    alpha: float
    drift: Term | None
    noises: list[NoiseRecord | None]
    increments: list[Expr]
    diffusions: list[Term]
    terms: list[Term]
    stratonovich: bool
    initial: Expr
    exact: Expr | None
    inputs: list[Expr]
    input_records: tuple[InputRecord, ...]

    first_value = "initial value"

    def settings(self) -> dict[str, Any]:
        """Return T, alpha, and the kinds and the parameters of the noises and random inputs."""
        return {
            "T": self.T,
            "alpha": self.alpha,
            "noise": [noise and noise.settings() for noise in self.noises],
            "random inputs": [record.settings() for record in self.input_records],
        }

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        return {
            **super().data(),
            self.first_value: [self.initial],
            "drift": [self.forms.load(drift) for drift in present(self.drift)],
            "diffusion": [*self.diffusions, self.forms.load(self.u)] if self.terms else [],
        }

    def known_solution(self) -> list[Any]:
        """Return the exact solution, if it was given."""
        return present(self.exact)

    @property
    def active_noises(self) -> list[NoiseRecord]:
        """The noises that have a term."""
        return present(*self.noises)

    @property
    def noise(self) -> NoiseRecord | None:
        """The first of those."""
        return next(iter(self.active_noises), None)

    @property
    def is_random(self) -> bool:
        """Whether samples can differ."""
        return bool(self.terms or self.inputs)

    def has_inputs(self, value: Term) -> bool:
        """Return whether ``value`` has one of the random inputs."""
        return not terminals(value).isdisjoint(self.inputs)

    def multiplies(self, i: int) -> bool:
        """Return whether term ``i`` depends on u."""
        return self.u in terminals(self.terms[i])

    def has_gradient(self, i: int) -> bool:
        """Return whether term ``i`` has a derivative of u or of the test function."""
        return has_gradient(self.forms.load(self.terms[i]), self.u)


def _order(given: Any, name: str) -> float:
    alpha = real_number(given, name)
    if not 0 < alpha <= 1:
        raise ProblemError(f"alpha must be in (0, 1], not {alpha:g}")
    return alpha


class ForwardProblem(Problem[ForwardStatement]):
    """The SPDE ``M du/dt + D^(1-alpha) A u = drift + diffusion * noise`` on [0, T].

    D is the Riemann-Liouville derivative in time, so alpha = 1 is the ordinary equation. Each
    callable is called once, with UFL symbols. A number, Constant, Function or UFL expression can
    stand in its place. Any datum may hold a `RandomNumber` or a `RandomField`.

    Parameters
    ----------
    V : a scalar, vector, tensor or mixed Lagrange space.
    T : the final time.
    mass : ``mass(u, v)``, the bilinear form of M; ``inner(u, v) * dx`` by default. Equations
        without mass are constraints.
    operator : ``operator(t, u, v)``, the bilinear form of A; or k, for ``-div(k grad u)``.
        Minus the Laplacian by default.
    drift : ``drift(t, u)``, which may use x, the gradient of u, and `integral`; or the weak form
        ``drift(t, u, v)``, linear in the test function v.
    diffusion : ``diffusion(t, u)``, of the shape ``u.shape + dW.shape``; or the weak form
        ``diffusion(t, u, dW, v)``, linear in dW and in v. If dW has the shape of u, a scalar
        scales it, and a value of that shape scales each component of a field.
    noise : a `Noise`, such as `WhiteNoise`, `BrownianNoise` or `MaternNoise`; None for no noise;
        or a list of independent ones, for which ``diffusion`` is a list too.
    stratonovich : read the noise's terms as Stratonovich's integrals, and not as Itô's.
    initial : u at time 0, which is interpolated. Dirichlet data replace it on their subdomains.
    dirichlet, flux : subdomain -> ``g(t)``, the value of u or its conormal derivative. On a mixed
        space, a list with one such dictionary for each part.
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
        V: fd.functionspaceimpl.WithGeometry,
        T: float,
        *,
        mass: Any = None,
        operator: Any = None,
        drift: Any = 0,
        diffusion: Any = 1,
        noise: Noise | Sequence[Noise] | None = None,
        stratonovich: bool = False,
        initial: Any = 0,
        dirichlet: Any = None,
        flux: Any = None,
        robin: Any = None,
        lumped: bool = False,
        alpha: float = 1,
        exact: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        if stratonovich not in (True, False):
            raise ProblemError(f"stratonovich must be True or False, not {stratonovich!r}")
        self.T, self.alpha, self.noise, self._stratonovich = T, alpha, noise, bool(stratonovich)
        self._t = ConstantSymbol("t")
        t = Time(self._t)
        self._forms = forms = SpatialForms(
            V, {"t": t}, operator, dirichlet, flux, robin, quadrature_degree, bool(lumped), mass
        )
        self._u = FunctionSymbol(V, "u")
        self._drift = forms.source(drift, "drift", t=t, u=self._u)
        self._diffusions = Diffusions(diffusion, forms, t, self._u)
        takes_x = inspect.isfunction(initial) and inspect.signature(initial).parameters
        position = {"x": fd.SpatialCoordinate(forms.mesh)} if takes_x else {}
        self._initial = forms.value(initial, "initial", **position)
        self._exact = None if exact is None else forms.value(exact, "exact", t=t)
        if not self._statement().noises:
            self._diffusions.warn_if_unused()

    @property
    def lumped(self) -> bool:
        """Whether the mass, drift and noise are integrated at the nodes."""
        return self._forms.lumped

    @property
    def stratonovich(self) -> bool:
        """Whether the noise's terms are Stratonovich's integrals."""
        return self._stratonovich

    def _statement(self) -> ForwardStatement:
        noises = list(map(NoiseRecord, noises_of(self.noise)))
        read = self._diffusions.terms(noises, isinstance(self.noise, list | tuple))
        active = present(*read)
        stated = ForwardStatement(
            forms=self._forms,
            T=self.T,
            t=self._t,
            u=self._u,
            alpha=self.alpha,
            drift=self._drift,
            noises=[noise if each else None for noise, each in zip(noises, read, strict=True)],
            increments=[each.increment for each in active],
            diffusions=[each.stated for each in active],
            terms=[each.term for each in active],
            stratonovich=self._stratonovich,
            initial=self._initial,
            exact=self._exact,
            inputs=[],
            input_records=(),
        )
        _require_meaning(stated)
        records = random_inputs({**stated.data(), EXACT: stated.known_solution()})
        return replace(stated, inputs=[each.symbol for each in records], input_records=records)


def _require_meaning(stated: ForwardStatement) -> None:
    forms = stated.forms
    if stated.alpha < 1 and stated.drift is not None and forms.reaches_constraints(stated.drift):
        raise ProblemError(
            "the drift is not zero in a component that has no mass. With alpha < 1 only the "
            "operator has the fractional derivative, so that equation would be no constraint"
        )
    for i, noise in enumerate(stated.active_noises if stated.stratonovich else ()):
        reason = noise.not_stratonovich(forms.mesh.topological_dimension)
        if multiplies_on_facets(stated.terms[i], stated.u, forms):
            reason = (
                "the noise multiplies u on facets that have no mass, so the correction to Itô's "
                "integral grows like 1/h. Use Itô's calculus, or give mass= a term on those facets"
            )
        if reason and stated.multiplies(i):
            raise ProblemError(f"stratonovich=True has no meaning here: {reason}")
