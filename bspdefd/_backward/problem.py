"""The statement of a backward SPDE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from bspdefd._backward.state import Diffusion
from bspdefd._errors import ProblemError
from bspdefd._forms.derivatives import partial_derivatives
from bspdefd._forms.reductions import shallow_reductions, terminals
from bspdefd._forms.spaces import flat, tensor
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.statement import Problem, Statement, present
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol, Time
from bspdefd._numbers import real_array, whole_number
from bspdefd._threads import in_turn

LARGEST_NOISE_DIM = 128


@dataclass(frozen=True, eq=False)
class BackwardStatement(Statement):
    """The record of a `BackwardProblem`. The lists for z have an entry for each Brownian motion."""

    w: fd.Constant
    y: fd.Function
    z: list[fd.Function]
    start: np.ndarray
    state: tuple[Diffusion, ...] | None
    """None stands for Brownian motions."""
    drift: list[Expr]
    volatility: list[Expr]
    """Those of the ``state``, in t and w."""
    driver: Expr | ufl.Form | None
    terminal: Expr
    """It has t, which stands for T, if an obstacle lifts it; and so may ``terminal_z``."""
    terminal_z: list[Expr]
    dirichlet_z: list[list[Expr]]
    dirichlet_drift: list[Expr] | None
    """The dt-terms in the differentials of the Dirichlet data, where constraints need them."""
    obstacle: Expr | None
    exact: dict[str, Expr]
    unknown: str
    """What users call y."""

    first_value = "terminal value"

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions."""
        return len(self.z)

    def settings(self) -> dict[str, Any]:
        """Return T, the start, and the bounds of a state."""
        bounds = {} if self.state is None else {"bounds": [each.bounds for each in self.state]}
        return {"T": self.T, "start": self.start.tolist(), **bounds}

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        optional = {"state": [*self.drift, *self.volatility], "obstacle": present(self.obstacle)}
        return {
            **super().data(),
            self.first_value: [self.terminal],
            "driver": [self.forms.load(driver) for driver in present(self.driver)],
            **{name: values for name, values in optional.items() if values},
        }

    def known_solution(self) -> list[Any]:
        """Return the exact fields, if they were given."""
        return list(self.exact.values())


class BackwardProblem(Problem[BackwardStatement]):
    """The backward SPDE ``-dy + A y dt = driver dt - z dW`` on [0, T], with ``y(T) = terminal``.

    The data may depend on the vector w: the ``state``, or else ``start + W_t``. z has the shape
    ``y.shape + (noise_dim,)``; its terminal and boundary values are the volatility times the
    w-gradients of those of y. Each callable is called once, with UFL symbols. A number, Constant,
    Function or UFL expression can stand in its place.

    Parameters
    ----------
    V : a scalar, vector, tensor or mixed Lagrange space.
    T : the final time.
    terminal : ``terminal(w)``.
    operator : ``operator(t, y, v)`` or ``operator(t, w, y, v)``, the bilinear form of A; or k, for
        ``-div(k grad y)``. Minus the Laplacian by default.
    mass : ``mass(y, v)``, the bilinear form that multiplies dy and z dW. Rows without mass are
        constraints.
    driver : ``driver(t, w, y, z)``, which may use x, the gradients of y and z, and `integral`; or
        the weak form ``driver(t, w, y, z, v)``, linear in the test function v.
    dirichlet : subdomain -> ``g(t, w)``, the value of y. Where two meet, the later holds.
    flux : subdomain -> ``g(t, w)``, the conormal derivative of y. It is zero by default.
    robin : subdomain -> ``(k, g(t, w))``, for conormal derivative + k y = g, with ``k(t)`` or
        ``k(t, w)``.
    obstacle : ``g(t, w)``. Then y >= g at the nodes, at T too, and the equation holds where y > g.
    state : a `Diffusion`, or a list of independent ones. It replaces ``noise_dim`` and ``start``.
    noise_dim : the number of Brownian motions, from 1 (the default) to 128.
    start : w at time 0, a number or one for each Brownian motion. 0 by default.
    exact : ``exact(t, w)``, the solution y. Only `BackwardSolution.errors` reads it.
    quadrature_degree : for the driver and the fluxes; 2 * degree + 2 by default.
    """

    _unknown = "y"

    @in_turn
    def __init__(
        self,
        V: Any,
        T: float,
        *,
        terminal: Any,
        operator: Any = None,
        mass: Any = None,
        driver: Any = 0,
        dirichlet: Any = None,
        flux: Any = None,
        robin: Any = None,
        obstacle: Any = None,
        state: Diffusion | Sequence[Diffusion] | None = None,
        noise_dim: int | None = None,
        start: Any = None,
        exact: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.T = T
        self._state = _diffusions(state, noise_dim, start)
        if self._state is None:
            count = 1 if noise_dim is None else noise_dim
            self._noise_dim = whole_number(count, "noise_dim", 1, LARGEST_NOISE_DIM)
            self.start = 0 if start is None else start
        else:
            self._noise_dim = len(self._state)

        self._t, self._w = ConstantSymbol("t"), ConstantSymbol("w", (self.noise_dim,))
        # As variables, so that users too can differentiate in them.
        t, w = Time(self._t), ufl.variable(self._w)
        moving = list(enumerate(self._state or ()))
        self._drift = [each.drift_at(t, w[k]) for k, each in moving]
        self._volatility = [each.volatility_at(t, w[k]) for k, each in moving]
        forms = SpatialForms(
            V, {"t": t, "w": w}, operator, dirichlet, flux, robin, quadrature_degree, mass=mass
        )
        self._forms = forms
        self._y = FunctionSymbol(V, self._unknown)
        self._z = [FunctionSymbol(V, f"z[{k}]") for k in range(self.noise_dim)]

        unknowns = {self._unknown: self._y, "z": noise_axis_last(self._z)}
        self._driver = forms.source(driver, "driver", t=t, w=w, **unknowns)
        self._terminal = forms.value(terminal, "terminal", w=w)
        self._obstacle = None
        if obstacle is not None:
            self._obstacle = _obstacle(forms, obstacle, t, w)
            self._terminal = _larger(self._terminal, self._obstacle)
        self._terminal_z = self._z_of(self._terminal, w, "terminal")
        self._dirichlet_z = [self._z_of(g, w, "dirichlet") for _, g in forms.dirichlet]
        self._dirichlet_drift = None
        values = [g for _, g in forms.dirichlet]
        reduced = [each for g in values for each in shallow_reductions(g)]
        # UFL cannot differentiate through a reduction.
        if forms.constraints and all(terminals(x).isdisjoint({self._t, self._w}) for x in reduced):
            self._dirichlet_drift = [self._generator(g, t, w) for g in values]
        self._exact: dict[str, Expr] = {}
        if exact is not None:
            self._exact = self._exact_fields(forms.call(exact, "exact", t=t, w=w))
            self._exact["z"] = noise_axis_last(self._z_of(self._exact[self._unknown], w, "exact"))

    def _z_of(self, y: Expr, w: Expr, name: str) -> list[Expr]:
        """Return the integrands of the dW in the differential of ``y``."""
        gradient = partial_derivatives(y, w, name)
        if self._state is None:
            return gradient
        return list(map(_times_volatility, self._volatility, gradient))

    def _generator(self, y: Expr, t: Expr, w: Expr) -> Expr:
        """Return the factor of dt in the differential of ``y``, by Itô's formula."""
        total = expand_derivatives(ufl.diff(y, t))
        for k, slope in enumerate(partial_derivatives(y, w, "dirichlet")):
            if isinstance(slope, ufl.classes.Zero):
                continue
            bend = expand_derivatives(ufl.diff(slope, w)[..., k])
            if self._state is not None:
                total += self._drift[k] * slope
                bend = _times_volatility(self._volatility[k] ** 2, bend)
            total += bend / 2
        return total

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions."""
        return self._noise_dim

    @property
    def state(self) -> tuple[Diffusion, ...] | None:
        """The diffusions that make up w; None if w is a Brownian motion."""
        return self._state

    @property
    def start(self) -> np.ndarray:
        """w at time 0."""
        if self._state is not None:
            start = np.array([float(each.start) for each in self._state])
            start.flags.writeable = False
            return start
        if isinstance(self._start, np.ndarray):
            return self._start
        return _start(self._start, self.noise_dim)

    @start.setter
    def start(self, given: Any) -> None:
        if self._state is not None:
            raise ProblemError(
                "this problem starts where its state does: set the Diffusion's start"
            )
        start = _start(given, self.noise_dim)
        parts = given if isinstance(given, list | tuple) else [given]
        self._start = given if any(isinstance(x, Expr) for x in parts) else start

    def _statement(self) -> BackwardStatement:
        return BackwardStatement(
            forms=self._forms,
            T=self.T,
            t=self._t,
            w=self._w,
            y=self._y,
            z=self._z,
            start=_start(self.start, self.noise_dim),
            state=self._state,
            drift=self._drift,
            volatility=self._volatility,
            driver=self._driver,
            terminal=self._terminal,
            terminal_z=self._terminal_z,
            dirichlet_z=self._dirichlet_z,
            dirichlet_drift=self._dirichlet_drift,
            obstacle=self._obstacle,
            exact=self._exact or {},
            unknown=self._unknown,
        )

    def _exact_fields(self, given: Any) -> dict[str, Expr]:
        return {"y": self._forms.value(given, "exact")}


def _diffusions(state: object, noise_dim: object, start: object) -> tuple[Diffusion, ...] | None:
    if state is None:
        return None
    each = tuple(state) if isinstance(state, list | tuple) else (state,)
    if not each or not all(isinstance(x, Diffusion) for x in each):
        raise ProblemError(f"state must be a bspdefd.Diffusion or a list of them, not {state!r}")
    if noise_dim is not None or start is not None:
        raise ProblemError(
            "state replaces noise_dim and start, so leave them out: each Diffusion has one "
            "Brownian motion and its own start, and Diffusion() is a plain Brownian motion"
        )
    whole_number(len(each), "the number of diffusions in state", 1, LARGEST_NOISE_DIM)
    return each


def _obstacle(forms: SpatialForms, given: object, t: Expr, w: Expr) -> Expr:
    if forms.constraints:
        raise ProblemError(
            "an obstacle cannot be combined with constraints (rows without mass): the "
            "complementarity problem of a saddle point need not have a solution"
        )
    return forms.value(given, "obstacle", t=t, w=w)


def _larger(value: Expr, other: Expr) -> Expr:
    """Return the maximum by component. A tie goes to ``value``, and so does its derivative."""
    if value.ufl_shape:
        return tensor(list(map(_larger, flat(value), flat(other))), value.ufl_shape)
    return value if value == other else ufl.conditional(value < other, other, value)


def _times_volatility(volatility: Expr, slope: Expr) -> Expr:
    """Where the state does not diffuse z is 0, even if the slope is infinite, as sqrt's is."""
    if isinstance(slope, ufl.classes.Zero):
        return slope
    return ufl.conditional(ufl.eq(volatility, 0), 0 * slope, volatility * slope)


def noise_axis_last(components: Sequence[Expr]) -> Expr:
    """Return the UFL tensor whose last axis runs over ``components``."""
    shape = components[0].ufl_shape
    entries = np.empty((*shape, len(components)), dtype=object)
    for index in np.ndindex(*entries.shape):
        component = components[index[-1]]
        entries[index] = component[index[:-1]] if shape else component
    return ufl.as_tensor(entries.tolist())


def _start(given: Any, noise_dim: int) -> np.ndarray:
    if isinstance(given, fd.Constant):
        given = given.values().reshape(given.ufl_shape)
    start = real_array(given, "start")
    if start.shape not in ((), (noise_dim,)):
        raise ProblemError(
            f"start has shape {start.shape}, but must be a number or have shape ({noise_dim},)"
        )
    return np.full(noise_dim, start)
