"""The statement of a backward SPDE."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from bspdefd._errors import ProblemError
from bspdefd._forms import data
from bspdefd._forms.spatial import SpatialForms
from bspdefd._numbers import positive_number, real_array, whole_number

LARGEST_NOISE_DIM = 3


class BackwardProblem:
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
    driver : ``driver(t, w, y, z)``, which may use x and the gradients of y and z.
    dirichlet : subdomain -> ``g(t, w)``, the value of y. Where two meet, the later holds.
    flux : subdomain -> ``g(t, w)``, the conormal derivative of y. It is zero by default.
    robin : subdomain -> ``(k(t), g(t, w))``, for conormal derivative + k y = g.
    noise_dim : the number of Brownian motions, from 1 to 3.
    start : w at time 0, a number or one for each Brownian motion.
    exact : ``exact(t, w)``, the solution y. Only `BackwardSolution.errors` reads it.
    quadrature_degree : for the driver and the fluxes; 2 * degree + 2 by default.
    """

    _unknown = "y"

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
        self.V = V
        self.T = positive_number(T, "T")
        self.noise_dim = whole_number(noise_dim, "noise_dim", 1, LARGEST_NOISE_DIM)
        self.start = _start(start, self.noise_dim)

        self._t = data.Placeholder(0.0, name="t")
        self._w = data.Placeholder(self.start, name="w")
        # As variables, so that users too can differentiate in them.
        t, w = ufl.variable(self._t), ufl.variable(self._w)
        forms = SpatialForms(
            V, {"t": t, "w": w}, operator, dirichlet, flux, robin, quadrature_degree
        )
        self._forms = forms
        self._y = fd.Function(V, name="y")
        self._z = [fd.Function(V, name=f"z{k}") for k in range(self.noise_dim)]

        unknowns = {self._unknown: self._y, "z": noise_axis_last(self._z)}
        value = data.call(driver, "driver", t=t, w=w, **unknowns)
        self._driver = None if data.is_zero(value) else forms.value(value, "driver")
        self._terminal = forms.value(terminal, "terminal", w=w)
        self._terminal_z = data.partial_derivatives(self._terminal, w)
        self._dirichlet_z = [data.partial_derivatives(g, w) for _, g in forms.dirichlet]
        self._exact: dict[str, Any] = {}
        if exact is not None:
            self._exact = self._exact_fields(data.call(exact, "exact", t=t, w=w))
            gradient = data.partial_derivatives(self._exact[self._unknown], w)
            self._exact["z"] = noise_axis_last(gradient)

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
