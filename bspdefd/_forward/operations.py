"""The block operations that a generated forward step is written against."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives

from bspdefd._blocks.algebra.chebyshev import ChebyshevSum
from bspdefd._blocks.algebra.history import HistorySum
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SolveError
from bspdefd._forms.reductions import terminals
from bspdefd._forms.symbols import Placeholder
from bspdefd._forward.problem import ForwardStatement
from bspdefd._numbers import TimeGrid

# Data that all samples share are a block of one member, on which they do not depend.
_ONE = np.zeros((1, 1))


class Operations:
    """The operations for ``problem``, whose noise has increments in ``noise_space``."""

    history: HistorySum
    weight: float
    """For a convolution quadrature: the history sum, and the weight of the newest level."""

    def __init__(
        self,
        problem: ForwardStatement,
        linear: LinearPart,
        time: TimeGrid,
        noise_space: Any,
        fast: bool,
    ) -> None:
        self._problem, self._linear, self._time, self._fast = problem, linear, time, fast
        forms, rows, nothing = problem.forms, linear.rows, [fd.Constant(0.0)]
        self._initial = Interpolant("initial", problem.initial, rows, nothing, fast)
        values = [g for _, g in forms.dirichlet]
        self._boundary = linear.boundary_values("dirichlet", values, nothing, fast)
        self._flux = None if forms.flux is None else Load("flux", forms.flux, rows, nothing, fast)
        self.has_boundary_data = self._flux is not None or not forms.homogeneous
        self.has_moving_boundary = any(problem.t in terminals(g) for g in values)

        self._drift_weight = Placeholder(0.0, name="dt")
        self._increment = fd.Function(forms.space if noise_space is None else noise_space)
        terms = {}
        if problem.drift is not None:
            terms["F"] = self._drift_weight * problem.drift
        if problem.diffusion is not None:
            terms["W"] = problem.noise_term(self._increment)
        self.terms = {
            k: v for k, v in terms.items() if not expand_derivatives(forms.load(v)).empty()
        }
        self._loads: dict[str, Load] = {}
        self._chebyshev: ChebyshevSum | None = None
        self._u0: Block | None = None

    def times(self, n: int) -> tuple[float, float, float]:
        """Return the start, the end and the length of step ``n``."""
        return (
            float(self._time.times[n]),
            float(self._time.times[n + 1]),
            float(self._time.steps[n]),
        )

    def mass(self) -> Matrix:
        """Return M."""
        return self._linear.mass

    def operator(self, t: float) -> Matrix:
        """Return K(t)."""
        return self._linear.stiffness(t)

    def solver(self, t: float, weight: complex) -> Any:
        """Return the stored solver for M + weight K(t)."""
        return self._linear.solver(weight, t)

    def solve_mass(self, load: Block) -> Block:
        """Return M^-1 load, which is zero in the Dirichlet rows."""
        return self._linear.mass_solver.solve(load)

    def chebyshev(self, t: float, scale: float) -> ChebyshevSum:
        """Return what applies Chebyshev series in 1 - scale M^-1 K(t)."""
        stiffness, last = self.operator(t), self._chebyshev
        if last is None or (last.scale, last.stiffness) != (scale, stiffness):
            last = self._chebyshev = ChebyshevSum(
                scale, stiffness, self._linear.mass_solver, self._fast
            )
        return last

    def load(self, t: float, u: Block, drift_weight: float, dW: Block | None) -> Block:
        """Return the load of ``drift_weight * drift(t, u) + diffusion(t, u) * dW``."""
        wanted = {"F": drift_weight != 0, "W": dW is not None}
        names = "".join(name for name in self.terms if wanted[name])
        if names not in self._loads:
            form = self._problem.forms.load(*(self.terms[name] for name in names))
            placeholders = [self._problem.u, self._increment]
            self._loads[names] = Load(
                "drift or diffusion", form, self._linear.rows, placeholders, self._fast
            )
        self._problem.t.assign(t)
        self._drift_weight.assign(drift_weight)
        return self._loads[names](u, u if dW is None else dW)

    def drift(self, t: float, u: Block) -> Block:
        """Return the load of the drift, by the kernel that the steps use."""
        if "F" not in self.terms:
            return np.zeros_like(u)
        if "FW" not in self._loads:
            return self.load(t, u, 1.0, None)
        return self.load(t, u, 1.0, np.zeros((len(u), self._increment.dat.data_ro.size)))

    def initial(self) -> Block:
        """Return u at time 0, as a block of one member. It is read once."""
        if self._u0 is None:
            self._u0 = self.with_boundary(self.interpolated_initial(), 0.0)
        return self._u0

    def interpolated_initial(self) -> Block:
        """Return the initial value before the Dirichlet data replace it in their rows."""
        return self._finite(self._initial(_ONE), "the initial value", 0.0)

    def _dirichlet(self, t: float) -> Block:
        self._problem.t.assign(t)
        return self._finite(self._boundary(_ONE), "the Dirichlet value", t)

    def residual(self, t: float, u: Block) -> Block:
        """Return K u - G."""
        product = self.operator(t) @ u
        self._problem.t.assign(t)
        return (
            product
            if self._flux is None
            else product - self._finite(self._flux(_ONE), "the flux", t)
        )

    def with_boundary(self, u: Block, t: float) -> Block:
        """Write the Dirichlet values into ``u``, and return it."""
        u[:, self._linear.fixed] = 0.0 if self._problem.forms.homogeneous else self._dirichlet(t)
        return u

    def without_boundary(self, u: Block) -> Block:
        """Return a copy of ``u`` that is zero in the Dirichlet rows."""
        u = u.copy()
        u[:, self._linear.fixed] = 0.0
        return u

    def boundary_load(self, t_next: float, dt: float, u: Block) -> Block:
        """Return dt (G - K g) - M (g - u) at the step's end, where g and u are on the boundary."""
        fixed = self._linear.fixed
        new, change = np.zeros((2, 1, u.shape[1]))
        new[:, fixed] = self._dirichlet(t_next)
        change[:, fixed] = new[:, fixed] - u[:1, fixed]
        return -dt * self.residual(t_next, new) - self.mass() @ change

    def corrected_data(self, n: int, table: Sequence[Sequence[float]]) -> tuple[Block, Block]:
        """Return K u0 - G, and the Dirichlet values of u - u0, at the end of step ``n``.

        In the first steps they are combined with their earlier values, by row n of ``table``.
        """
        u0 = self.initial()
        weights = dict(enumerate(table[n])) if n < len(table) else {n + 1: 1.0}
        residual = boundary = np.zeros((1, 1))
        for level, weight in weights.items():
            t = float(self._time.times[level])
            residual = residual + weight * self.residual(t, u0)
            if not self._problem.forms.homogeneous:
                boundary = boundary + weight * (self._dirichlet(t) - u0[:, self._linear.fixed])
        return residual, boundary

    def data(self, n: int, table: Sequence[Sequence[float]]) -> tuple[Block, Block]:
        """Return G and the Dirichlet values at the end of step ``n``, corrected likewise."""
        t, u0, fixed = float(self._time.times[n + 1]), self.initial(), self._linear.fixed
        if n < len(table):
            residual, boundary = self.corrected_data(n, table)
            return self.operator(t) @ u0 - residual, boundary + u0[:, fixed]
        zero = np.zeros_like(u0)
        flux = zero if self._flux is None else -self.residual(t, zero)
        return flux, zero[:, fixed] if self._problem.forms.homogeneous else self._dirichlet(t)

    @staticmethod
    def zeros(u: Block, levels: int) -> Block:
        """Return room for this many blocks like ``u``, along the second axis."""
        return np.zeros((len(u), levels, u.shape[1]))

    @staticmethod
    def pushed(levels: Block, newest: Block) -> Block:
        """Return ``levels`` without the oldest, and with ``newest`` last."""
        if levels.shape[1] == 1:
            return newest[:, None]
        return np.concatenate([levels[:, 1:], newest[:, None]], axis=1)

    def _finite(self, block: Block, name: str, t: float) -> Block:
        if not np.isfinite(self._linear.rows.largest(block)).all():
            raise SolveError(f"{name} is NaN or infinite at t = {t:g}")
        return block
