"""The statement of a backward SPDE."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from bspdefd._errors import ProblemError
from bspdefd._forms.derivatives import partial_derivatives
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.statement import Problem, Statement, present
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol, Time
from bspdefd._numbers import real_array, whole_number
from bspdefd._threads import in_turn

LARGEST_NOISE_DIM = 3


@dataclass(frozen=True, eq=False)
class BackwardStatement(Statement):
    """The record of a `BackwardProblem`. The lists for z have an entry for each Brownian motion."""

    w: Any
    y: Any
    z: list[Any]
    start: np.ndarray
    driver: Any
    terminal: Any
    terminal_z: list[Any]
    dirichlet_z: list[list[Any]]
    exact: dict[str, Any]
    unknown: str
    """What users call y."""

    first_value = "terminal value"

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions."""
        return len(self.z)

    def settings(self) -> dict[str, Any]:
        """Return T and the start."""
        return {"T": self.T, "start": self.start.tolist()}

    def data(self) -> dict[str, list[Any]]:
        """Return the expressions and forms of each datum, by its name."""
        return {
            **super().data(),
            self.first_value: [self.terminal],
            "driver": [self.forms.load(driver) for driver in present(self.driver)],
        }

    def known_solution(self) -> list[Any]:
        """Return the exact fields, if they were given."""
        return list(self.exact.values())


class BackwardProblem(Problem[BackwardStatement]):
    """The backward SPDE ``-dy + A y dt = driver dt - z dW`` on [0, T], with ``y(T) = terminal``.

    The data may depend on ``w = start + W_t``, a vector of length ``noise_dim``. z has the shape
    ``y.shape + (noise_dim,)``; its terminal and boundary values are the w-gradients of those of y.
    Each callable is called once, with UFL symbols. A number, Constant, Function or UFL expression
    can stand in its place.

    Parameters
    ----------
    V : a scalar, vector or tensor Lagrange space.
    T : the final time.
    terminal : ``terminal(w)``.
    operator : ``operator(t, y, v)``, the bilinear form of A; or k, for ``-div(k grad y)``.
        Minus the Laplacian by default.
    driver : ``driver(t, w, y, z)``, which may use x, the gradients of y and z, and `integral`; or
        the weak form ``driver(t, w, y, z, v)``, linear in the test function v.
    dirichlet : subdomain -> ``g(t, w)``, the value of y. Where two meet, the later holds.
    flux : subdomain -> ``g(t, w)``, the conormal derivative of y. It is zero by default.
    robin : subdomain -> ``(k(t), g(t, w))``, for conormal derivative + k y = g.
    noise_dim : the number of Brownian motions, from 1 to 3.
    start : w at time 0, a number or one for each Brownian motion.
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
        driver: Any = 0,
        dirichlet: Any = None,
        flux: Any = None,
        robin: Any = None,
        noise_dim: int = 1,
        start: Any = 0,
        exact: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.T = T
        self._noise_dim = whole_number(noise_dim, "noise_dim", 1, LARGEST_NOISE_DIM)
        self.start = start

        self._t, self._w = ConstantSymbol("t"), ConstantSymbol("w", (self.noise_dim,))
        # As variables, so that users too can differentiate in them.
        t, w = Time(self._t), ufl.variable(self._w)
        forms = SpatialForms(
            V, {"t": t, "w": w}, operator, dirichlet, flux, robin, quadrature_degree
        )
        self._forms = forms
        self._y = FunctionSymbol(V, self._unknown)
        self._z = [FunctionSymbol(V, f"z[{k}]") for k in range(self.noise_dim)]

        unknowns = {self._unknown: self._y, "z": noise_axis_last(self._z)}
        self._driver = forms.source(driver, "driver", t=t, w=w, **unknowns)
        self._terminal = forms.value(terminal, "terminal", w=w)
        self._terminal_z = partial_derivatives(self._terminal, w, "terminal")
        self._dirichlet_z = [partial_derivatives(g, w, "dirichlet") for _, g in forms.dirichlet]
        self._exact: dict[str, Any] = {}
        if exact is not None:
            self._exact = self._exact_fields(forms.call(exact, "exact", t=t, w=w))
            gradient = partial_derivatives(self._exact[self._unknown], w, "exact")
            self._exact["z"] = noise_axis_last(gradient)

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions."""
        return self._noise_dim

    @property
    def start(self) -> np.ndarray:
        """w at time 0."""
        if isinstance(self._start, np.ndarray):
            return self._start
        return _start(self._start, self.noise_dim)

    @start.setter
    def start(self, given: Any) -> None:
        start = _start(given, self.noise_dim)
        parts = given if isinstance(given, list | tuple) else [given]
        self._start = given if any(isinstance(x, ufl.classes.Expr) for x in parts) else start

    def _statement(self) -> BackwardStatement:
        return BackwardStatement(
            forms=self._forms,
            T=self.T,
            t=self._t,
            w=self._w,
            y=self._y,
            z=self._z,
            start=_start(self.start, self.noise_dim),
            driver=self._driver,
            terminal=self._terminal,
            terminal_z=self._terminal_z,
            dirichlet_z=self._dirichlet_z,
            exact=self._exact or {},
            unknown=self._unknown,
        )

    def _exact_fields(self, given: Any) -> dict[str, Any]:
        return {"y": self._forms.value(given, "exact")}


def noise_axis_last(components: list[Any]) -> Any:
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
