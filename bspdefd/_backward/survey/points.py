"""A problem's data at points of (t, w) and the domain, roughly, and with no kernel.

Only the coefficients of the state are exact. The rest shows where and how fast the data vary with
w: a Function takes values from its range, and what cannot be known takes an arbitrary one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.classes import Expr

from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.survey.scalars import Component, Reader, Scalar, Values, leaf
from bspdefd._backward.survey.timeline import cuts_of
from bspdefd._blocks.kernels.native import Block
from bspdefd._forms.reductions import terminals

_ARBITRARY, _FAINT = 0.7391, 1e-9
UNKNOWNS = frozenset({"y", "z", "v", "slope", "test slope"})
"""The leaves that are no data. The slopes are gradients in space."""


def scattered(count: int, stream: int) -> Block:
    """Return a column of numbers that fill (0, 1) evenly; each ``stream`` is in another order."""
    order = np.random.default_rng(stream).permutation(count)
    return ((order + (0.618034 * (stream + 1)) % 1) / count)[:, None]


def middles(times: Block) -> Block:
    """Return the column of the times halfway between these."""
    return (times[:-1] + times[1:])[:, None] / 2


class PointData:
    """The data of ``problem`` as scalars, with the values that they have now.

    All spatial ranks must ask for the same ones.
    """

    def __init__(self, problem: BackwardStatement) -> None:
        self.problem, self._read = problem, Reader(self._leaf)
        self._ranges: dict[tuple[int, int], Scalar] = {}

    @cached_property
    def terminal(self) -> list[Scalar]:
        """The components of the terminal value."""
        return self._read(self.problem.terminal)

    @cached_property
    def terminal_z(self) -> list[list[Scalar]]:
        """Those of z at T, for each Brownian motion."""
        return list(map(self._read, self.problem.terminal_z))

    @cached_property
    def driver(self) -> list[Scalar]:
        """The integrands of the driver's load."""
        driver = self.problem.driver
        used = set() if driver is None else terminals(driver)
        matters = not used.isdisjoint([self.problem.w, *self.problem.z])
        return self._read(self.problem.forms.load(driver)) if matters else []

    @cached_property
    def in_steps(self) -> list[Scalar]:
        """All that has w and is sampled at the nodes in each step."""
        problem, forms = self.problem, self.problem.forms
        given = [*(g for _, g in forms.dirichlet), forms.flux, forms.operator, problem.obstacle]
        random = [x for x in given if x is not None and problem.w in terminals(x)]
        found = [*self.driver, *(scalar for x in random for scalar in self._read(x))]
        return [scalar for scalar in found if scalar.axes]

    def coefficients(self, axis: int) -> Coefficients:
        """Return the drift and the volatility along an axis."""
        if self.problem.state is None:
            return Coefficients(leaf("number", 0.0), leaf("number", 1.0), self.problem.T)
        problem = self.problem
        drift, volatility = (self._read(x[axis])[0] for x in (problem.drift, problem.volatility))
        return Coefficients(drift, volatility, problem.T, problem.start[axis])

    @cached_property
    def of_states(self) -> list[Scalar]:
        """The drifts and the variances of all states."""
        given = [*self.problem.drift, *(x * x for x in self.problem.volatility)]
        return [self._read(each)[0] for each in given]

    def _leaf(self, node: Expr, component: Component) -> Scalar:
        problem = self.problem
        if isinstance(node, classes.Grad):
            if any(isinstance(x, classes.Argument) for x in terminals(node)):
                return leaf("test slope")
            data = terminals(node).isdisjoint([problem.y, *problem.z])
            return leaf("number", _ARBITRARY) if data else leaf("slope")
        place = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if node is problem.t or node is problem.w:
            return leaf("t") if node is problem.t else leaf("w", place)
        if node is problem.y or isinstance(node, classes.Argument):
            return leaf("y" if node is problem.y else "v", place)
        for axis, z in enumerate(problem.z):
            if node is z:
                return leaf("z", place, axis)
        if isinstance(node, fd.Constant):
            return leaf("number", float(node.values()[place]))
        if isinstance(node, classes.SpatialCoordinate):
            node = problem.forms.mesh.coordinates
        if isinstance(node, fd.Function):
            return self._range(node, place)
        return leaf("number", _ARBITRARY)

    def _range(self, function: fd.Function, place: int) -> Scalar:
        key = (function.count(), place)
        if key not in self._ranges:
            parts = [
                f.dat.data_ro.reshape(-1, math.prod(f.ufl_shape)) for f in function.subfunctions
            ]
            own = [column for part in parts for column in part.T][place]
            ends = own.min(initial=np.inf), own.max(initial=-np.inf)
            lows, highs = zip(*self.problem.forms.mesh.comm.allgather(ends), strict=True)
            self._ranges[key] = leaf("x", min(lows), max(highs), len(self._ranges))
        return self._ranges[key]


class Points:
    """The values of the leaves at the times ``t`` and the components ``w``.

    The arrays broadcast to a matrix. Each of its ``lines`` has its own place in the domain.
    """

    def __init__(self, lines: int, t: Block | float, w: Sequence[Block | float]) -> None:
        self.lines, self.t, self.w = lines, t, w

    def __call__(self, scalar: Scalar) -> Block | float:
        """Return the values of a leaf."""
        if scalar.kind == "t":
            return self.t
        if scalar.kind == "w":
            return self.w[int(scalar.numbers[0])]
        if scalar.kind == "x":
            low, high, stream = scalar.numbers
            return low + (high - low) * scattered(self.lines, 1000 + int(stream))
        return _ARBITRARY


class Coefficients:
    """The drift and the volatility of a component of the state, up to the time T."""

    def __init__(self, drift: Scalar, volatility: Scalar, T: float, start: float = 0.0) -> None:
        self._both, self._T, self._start = (drift, volatility), T, start
        self.volatility_varies = "t" in volatility.uses
        self.vary_in_time = "t" in drift.uses | volatility.uses

    def __call__(self, t: Block | float, w: Block | float) -> tuple[Block, Block]:
        """Return both, in the shape that t and w broadcast to."""
        values, zero = (
            Values(lambda x: t if x.kind == "t" else w),
            np.zeros(np.broadcast(t, w).shape),
        )
        return values(self._both[0]) + zero, values(self._both[1]) + zero

    @cached_property
    def cuts(self) -> Block:
        """The times between which both are smooth in t."""
        w = self._start + (abs(self._start) or 1.0) * np.array([-0.37, 0.0, 0.29])
        return cuts_of(self._both, self._T, w) if self.vary_in_time else np.zeros(0)

    def times(self, count: int) -> Block:
        """Return the ends of ``count`` equal pieces up to T, which are cut further at the cuts."""
        times = np.union1d(np.linspace(0, self._T, count + 1), self.cuts)
        return times[np.diff(times, append=np.inf) > 1e-13 * self._T]

    def usual_volatility(self, w: Block) -> Block:
        """Return its root mean square over time, at the row ``w``."""
        times = self.times(9)
        return np.sqrt(np.diff(times) / self._T @ self(middles(times), w)[1] ** 2)

    def pauses(self, t: float, w: Block) -> bool:
        """Return whether the volatility is all but 0 on the row ``w`` at t, but not always."""
        if not self.volatility_varies:
            return False
        faint = _FAINT * self.usual_volatility(w)
        return bool(faint.any() and (np.abs(self(t, w)[1]) <= faint).all())

    def in_z(self, t: float, w: Block) -> Block:
        """Return the factor of the gradient in z, which carries that through a pause, faintly."""
        return _FAINT * self.usual_volatility(w) if t and self.pauses(t, w) else self(t, w)[1]
