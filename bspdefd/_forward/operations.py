"""The block operations that a generated forward step is written against."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.chebyshev import ChebyshevSum
from bspdefd._blocks.algebra.history import HistorySum
from bspdefd._blocks.algebra.implicit import Members
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.evaluate import Interpolant, Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import SolveError
from bspdefd._forms.reductions import terminals
from bspdefd._forms.statement import present
from bspdefd._forward import singular
from bspdefd._forward.implicit_drift import Drift, Implicit, ImplicitStep
from bspdefd._forward.loads import Blocks, Loads
from bspdefd._forward.problem import ForwardStatement
from bspdefd._numbers import TimeGrid

# Data that all samples share are a block of one member, on which they do not depend.
_ONE = np.zeros((1, 1))
_INITIAL, _DIRICHLET, _FLUX = "the initial value", "the Dirichlet value", "the flux"
# Rates at t = 0 are differences of second order over this share of the first step.
_SHARE_OF_STEP = 2.0**-8


class Operations:
    """The operations for ``problem``. If that has random inputs, `of` gives those of a block."""

    history: HistorySum
    weight: float
    """For a convolution quadrature: the history sum, and the weight of the newest level."""

    def __init__(
        self,
        problem: ForwardStatement,
        linear: LinearPart,
        time: TimeGrid,
        fast: bool,
        joined: bool,
    ) -> None:
        self._problem, self._time, self._fast = problem, time, fast
        forms, rows = problem.forms, linear.rows
        values = [g for _, g in forms.dirichlet]
        stated = {_INITIAL: [problem.initial], _DIRICHLET: values, _FLUX: problem.data()["flux"]}
        self._random = {k for k, v in stated.items() if any(map(problem.has_inputs, v))}
        given = {k: problem.inputs if k in self._random else [fd.Constant(0.0)] for k in stated}
        self._data: dict[str, Callable[..., Block]] = {
            _INITIAL: Interpolant("initial", problem.initial, rows, given[_INITIAL], fast),
            _DIRICHLET: linear.boundary_values("dirichlet", values, given[_DIRICHLET], fast),
        }
        if forms.flux is not None:
            self._data[_FLUX] = Load("flux", forms.flux, rows, given[_FLUX], fast)
        self.has_boundary_data = forms.flux is not None or not forms.homogeneous
        self.has_moving_boundary = any(problem.t in terminals(g) for g in values)
        self.is_diffusion = forms.is_diffusion
        self.loads = Loads(problem, linear, fast, joined)
        self.terms = self.loads.terms
        self.may_be_singular = "F" in self.terms and problem.t in terminals(problem.drift)
        self.has_implicit_drift = False
        self.has_singular_drift = False
        """Whether the steps leave the drift at u0 to `singular_source`."""
        self._bind((), linear)

    def _bind(self, inputs: Blocks, linear: LinearPart) -> None:
        self.inputs, self.linear = inputs, linear
        self._count = len(inputs[0]) if inputs else 1
        self._chebyshev: ChebyshevSum | None = None
        self._u0: Block | None = None
        self._failures: dict[int, str] = {}
        self.idle: Members | tuple[()] = ()
        """The members whose results are not wanted."""

    def take_failures(self) -> dict[int, str]:
        """Return how members have failed since the last call, where a cause is known."""
        failures, self._failures = self._failures, {}
        return failures

    def broken_operators(self, t: float) -> dict[int, str]:
        """Return the same for the members whose own K(t) is not finite."""
        if not self.linear.by_member:
            return {}
        broken = np.flatnonzero(~self.linear.stiffness(t).finite_members).tolist()
        return dict.fromkeys(broken, f"has an operator that is NaN or infinite at t = {t:g}")

    def of(self, inputs: Blocks, linear: LinearPart | None = None) -> Operations:
        """Return the operations for the members that have these random ``inputs``."""
        other = copy.copy(self)
        other._bind(inputs, linear or self.linear.of(*inputs, strict=False))
        return other

    def select(self, members: Members) -> Operations:
        """Return the operations for some of the members."""
        return self.of([block[members] for block in self.inputs], self.linear.select(members))

    def member(self, i: int) -> Operations:
        """Return the operations of one member, which serve for any number of its states."""
        if not self.inputs:
            return self
        linear = self.linear.member(i) if self.linear.by_member else self.linear
        return self.of([block[[i]] for block in self.inputs], linear)

    def times(self, n: int) -> tuple[float, float, float]:
        """Return the start, the end and the length of step ``n``."""
        return (
            float(self._time.times[n]),
            float(self._time.times[n + 1]),
            float(self._time.steps[n]),
        )

    def mass(self) -> Matrix:
        """Return M."""
        return self.linear.mass

    def operator(self, t: float) -> Matrix:
        """Return K(t)."""
        return self.linear.stiffness(t)

    def solver(self, t: float, weight: complex) -> Solver:
        """Return the stored solver for M + weight K(t)."""
        return self.linear.solver(weight, t)

    def solve_mass(self, load: Block) -> Block:
        """Return M^-1 load, which is zero in the Dirichlet rows."""
        return self.linear.mass_solver.solve(load)

    def chebyshev(self, t: float, scale: float) -> ChebyshevSum:
        """Return what applies Chebyshev series in 1 - scale M^-1 K(t)."""
        stiffness, last = self.operator(t), self._chebyshev
        if last is None or (last.scale, last.stiffness) != (scale, stiffness):
            fuse = self._fast and not self.linear.by_member
            last = self._chebyshev = ChebyshevSum(scale, stiffness, self.linear.mass_solver, fuse)
        return last

    def load(self, t: float, u: Block, drift_weight: float, dW: Blocks | None) -> Block:
        """Return the load of ``drift_weight * drift(t, u) + diffusion(t, u) * dW``.

        Of a singular drift, the part that `singular_source` integrates is left out.
        """
        weight = 0.0 if self.has_singular_drift and t == 0 else drift_weight
        load = self.loads(t, u, weight, dW, self.inputs, self.linear)
        return load - weight * self._source(t) if self.has_singular_drift and weight else load

    def drift(self, t: float, u: Block) -> Block:
        """Return the load of the drift; in the place of t = 0, a singular one has a later time."""
        if self.has_singular_drift and t == 0:
            t = float(self._time.steps[0]) / 2
        return self.loads.drift(t, u, self.inputs)

    def _source(self, t: float) -> Block:
        return self.loads.drift(t, self.initial(), self.inputs)

    def is_singular_at_zero(self) -> bool:
        """Return whether the drift at u0 is finite just after t = 0, but not at that time."""
        return singular.is_singular(self._source, float(self._time.steps[0]), self.linear.rows)

    def singular_source(self, t: float, dt: float) -> Block:
        """Return the load of the drift at u0, integrated over a step."""
        return singular.integrated(self._source, t, dt, self.linear.rows)

    def implicit(
        self, solver: Solver, rhs: Block, boundary: Block, t: float, u: Block, from_u0: bool
    ) -> Implicit:
        """Return the equation A v = rhs + weight F(t, u_next), for a step from ``u``.

        v is u_next, less u0 if it is counted ``from_u0``.
        """
        rows, u = self.linear.rows, np.asarray(u)
        origin = self.initial() if from_u0 else None
        drift = Drift(self.loads, t, self.inputs, origin, np.isin(np.arange(len(u)), self.idle))
        boundary = np.broadcast_to(boundary, (len(u), len(self.linear.fixed)))
        step = ImplicitStep(
            rows, solver, np.asarray(rhs), boundary, 1.0, drift, rows.largest_of_each(u)
        )
        taken = np.asarray(self._source(t)) if self.has_singular_drift else 0.0
        return Implicit(step, u, taken, self._failures)

    def drift_correction(self, n: int, table: Sequence[Sequence[float]], u: Block) -> Block:
        """Return what row n of ``table`` adds to the load of the drift, at one ``u`` throughout."""
        times = self._time.times.tolist()
        loads = [self.load(times[k], u, c, None) for k, c in enumerate(table[n][:-1])]
        return sum(loads[1:], loads[0])

    def initial(self) -> Block:
        """Return u at time 0: of one member, if all have the same. It is read once."""
        if self._u0 is None:
            u = self.with_boundary(self.interpolated_initial(), 0.0)
            load = self._constraints_load if "F" in self.terms or _FLUX in self._data else None
            # Under a fractional derivative the first pressure does not follow from a rate.
            known = self._problem.alpha == 1 or not self.has_moving_boundary
            root = self._first_root if self.has_implicit_drift and "F" in self.terms else None
            self._u0 = np.asarray(
                self.linear.consistent(0.0, u, load, self._first_motion if known else None, root)
            )
        return self._u0

    def _first_motion(self, u: Block) -> tuple[Block | None, Block | float]:
        """Return the rates at t = 0 of the Dirichlet values, and of F + G - K u at a fixed u."""
        problem, h = self._problem, _SHARE_OF_STEP * float(self._time.steps[0])

        def rate(of: Callable[[float], Block]) -> Block:
            far, near, first = (np.array(of(t)) for t in (2 * h, h, 0.0))
            return np.asarray((4 * (near - first) - (far - first)) / (2 * h))

        def unbalanced(t: float) -> Block:
            return self._constraints_load(u, t) - self.operator(t) @ u

        terms = present(problem.forms.operator, problem.drift, problem.forms.flux)
        timed = problem.alpha == 1 and any(problem.t in terminals(term) for term in terms)
        boundary = rate(self._dirichlet) if self.has_moving_boundary else None
        return boundary, rate(unbalanced) if timed else 0.0

    def _first_root(self, solver: Solver, rhs: Block, weight: float, guess: Block) -> Block:
        if _FLUX in self._data:
            rhs = rhs + weight * self._datum(_FLUX, 0.0)
        drift = Drift(self.loads, 0.0, self.inputs, None, np.zeros(len(guess), dtype=bool))
        boundary, scale = guess[:, self.linear.fixed], self.linear.rows.largest_of_each(guess)
        step = ImplicitStep(self.linear.rows, solver, rhs, boundary, weight, drift, scale)
        return step.solve(guess)[0]

    def _constraints_load(self, u: Block, t: float = 0.0) -> Block:
        load = self.loads.drift(t, u, self.inputs) if "F" in self.terms else np.zeros(u.shape)
        # What is singular at t = 0 acts through the mass, and so not at once.
        in_constraints = np.isin(np.arange(self.linear.rows.size), self.linear.algebraic)
        load = np.where(np.isfinite(load) | in_constraints, load, 0.0)
        return load + self._datum(_FLUX, t) if _FLUX in self._data else load

    def interpolated_initial(self) -> Block:
        """Return the initial value before the Dirichlet data replace it in their rows."""
        return self._datum(_INITIAL, 0.0)

    def _dirichlet(self, t: float) -> Block:
        return self._datum(_DIRICHLET, t)

    def _datum(self, name: str, t: float) -> Block:
        self._problem.t.assign(t)
        random = name in self._random
        block = np.asarray(self._data[name](*(self.inputs if random else [_ONE])))
        broken = np.flatnonzero(~np.isfinite(self.linear.rows.largest(block)))
        if broken.size:
            if not random:
                raise SolveError(f"{name} is NaN or infinite at t = {t:g}")
            for member in broken:
                reason = f"failed, as {name} is NaN or infinite at t = {t:g}"
                self._failures.setdefault(int(member), reason)
            block[broken] = 0.0
        return block if len(block) == self._count else np.repeat(block, self._count, axis=0)

    def residual(self, t: float, u: Block) -> Block:
        """Return K u - G."""
        product = self.operator(t) @ u
        return product - self._datum(_FLUX, t) if _FLUX in self._data else product

    def with_boundary(self, u: Block, t: float) -> Block:
        """Write the Dirichlet values into ``u``, and return it."""
        u[:, self.linear.fixed] = 0.0 if self._problem.forms.homogeneous else self._dirichlet(t)
        return u

    def without_boundary(self, u: Block) -> Block:
        """Return a copy of ``u`` that is zero in the Dirichlet rows."""
        u = u.copy()
        u[:, self.linear.fixed] = 0.0
        return u

    def boundary_load(self, t_next: float, dt: float, u: Block) -> Block:
        """Return dt (G - K g) - M (g - u) at the step's end, where g and u are on the boundary."""
        fixed = self.linear.fixed
        new, change = np.zeros((2, self._count, u.shape[1]))
        new[:, fixed] = self._dirichlet(t_next)
        change[:, fixed] = new[:, fixed] - u[: self._count, fixed]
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
                boundary = boundary + weight * (self._dirichlet(t) - u0[:, self.linear.fixed])
        return residual, boundary

    def data(self, n: int, table: Sequence[Sequence[float]]) -> tuple[Block, Block]:
        """Return G and the Dirichlet values at the end of step ``n``, corrected likewise."""
        t, u0, fixed = float(self._time.times[n + 1]), self.initial(), self.linear.fixed
        if n < len(table):
            residual, boundary = self.corrected_data(n, table)
            return self.operator(t) @ u0 - residual, boundary + u0[:, fixed]
        zero = np.zeros_like(u0)
        flux = self._datum(_FLUX, t) if _FLUX in self._data else zero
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
