"""The matrices, factorisations and boundary values that all members share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._blocks.algebra.instant import Instant, Motion, Root, Source
from bspdefd._blocks.algebra.mass import Mass
from bspdefd._blocks.algebra.matrix import LiveMatrix, Matrix
from bspdefd._blocks.algebra.member_form import Placeholders
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection, sum_of
from bspdefd._blocks.algebra.member_operator import MemberError, MemberOperator
from bspdefd._blocks.algebra.probes import (
    WORST_CONDITION,
    Singular,
    diagonal_sizes,
    require_regular,
)
from bspdefd._blocks.algebra.saddle import Constraints
from bspdefd._blocks.algebra.solver import ComplexSolver
from bspdefd._blocks.algebra.spectrum import eigenvalue_range, is_symmetric
from bspdefd._blocks.evaluate import Interpolant, assign
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows, values_in
from bspdefd._blocks.replay.recording import zeros_beside
from bspdefd._errors import SolveError
from bspdefd._forms.reductions import terminals
from bspdefd._forms.spatial import SpatialForms

_LOST_ADVICE = "Use a shorter T, larger cells, or less contrast in the coefficients."


class LinearPart:
    """M, K(t) and the solvers for M + c K(t), each made again only when it changes.

    K goes ``by_member`` if it has one of the ``placeholders``. It is then known only to the part
    `of` a block's members, and its spectrum only to that of one `member`.
    """

    def __init__(
        self,
        forms: SpatialForms,
        time: Any,
        rows: Rows,
        parameters: Mapping[str, Any] | None,
        placeholders: Placeholders = (),
        fast: bool = True,
    ) -> None:
        self.rows, self._forms, self._time = rows, forms, time
        self._pieces = [rows.on(where) for where, _ in forms.dirichlet]
        self.fixed = np.unique(np.concatenate([np.arange(0), *self._pieces]))
        self._strict = True
        self._mass_operator = None
        if not terminals(forms.mass).isdisjoint(placeholders):
            self._mass_operator = MemberOperator(forms.mass, rows, placeholders, fast)
            for each in placeholders:  # any values show which rows are empty
                assign(each, np.full(_length(each), 0.3))
        self._mass = mass = Mass(forms, rows, self.fixed, parameters)
        self.mass: Any = mass.matrix
        self.plain_mass, self.regular_mass, self.mass_solver = mass.plain, mass.regular, mass.solver
        self.is_singular, self.algebraic = mass.is_singular, np.flatnonzero(mass.empty_rows)
        self.is_aligned = mass.is_aligned
        self.solver_for: Callable[[Any], Any] = self.mass_solver.for_matrix
        """Makes the solver for a matrix that has the constraints, if there are any."""
        self._at_rest: Any = self.mass_solver
        if self.is_singular:
            empty = (mass.empty_rows, mass.empty_columns)
            self._constraints = Constraints(mass.plain, empty, self.fixed, parameters)
            self.solver_for = self._constraints.solver
        self._instant: Instant | None = None
        self.by_member = not terminals(forms.operator + forms.mass).isdisjoint(placeholders)
        self._stiffness: LiveMatrix | MemberOperator = (
            MemberOperator(forms.operator, rows, placeholders, fast)
            if self.by_member
            else LiveMatrix(forms.operator, rows)
        )
        self._solvers: dict[Any, Any] = {}
        self.solvers_kept = 1
        self.varies_in_time = time in terminals(forms.operator)

    def _with(
        self, change: Callable[[MemberOperator], MemberOperator], by_member: bool = True
    ) -> LinearPart:
        assert isinstance(self._stiffness, MemberOperator)
        part = copy.copy(self)
        part._stiffness, part._solvers, part.by_member = change(self._stiffness), {}, by_member
        part._instant = None
        if self._mass_operator is not None:
            part._mass_operator = change(self._mass_operator)
            part.mass, part._at_rest = part._mass_operator.current(), None
        return part

    def of(self, *blocks: Block, strict: bool = True) -> LinearPart:
        """Return the part for the members that have these values of the placeholders.

        One whose matrix is singular or not finite raises `MemberError` if ``strict``, or is NaN.
        """
        if not isinstance(self._stiffness, MemberOperator):
            return self
        part = self._with(lambda operator: operator.of(blocks))
        part._strict = strict
        return part

    def select(self, members: Selection) -> LinearPart:
        """Return the part for some of its members, which shares the factors."""
        if not (self.by_member and isinstance(self._stiffness, MemberOperator)):
            return self
        part = self._with(lambda operator: operator.select(members))
        some: Any = part._stiffness
        theirs = dict(zip(self._stiffness.recent.values(), some.recent.values(), strict=True))
        for (weight, stiffness, plus), solver in self._solvers.items():
            if stiffness in theirs:
                part._solvers[weight, theirs[stiffness], plus] = solver.select(members)
        return part

    def member(self, index: int) -> LinearPart:
        """Return the part of one member, whose matrices serve any block."""
        if not (self.by_member and isinstance(self._stiffness, MemberOperator)):
            return self
        return self._with(lambda operator: operator.one(index), by_member=False)

    def stiffness(self, t: float) -> Any:
        """Return K(t): a `Matrix`, or a `MemberMatrix` if it goes by member."""
        self._time.assign(t)
        matrix, message = self._stiffness.current(), "the operator is NaN or infinite at t = {:g}"
        if isinstance(matrix, MemberMatrix):
            self._require_none(~matrix.finite_members, message.format(t))
        elif not matrix.finite:
            raise SolveError(message.format(t))
        return matrix

    def _require_none(self, faulty: np.ndarray, message: str) -> None:
        if self._strict and faulty.any():
            raise MemberError(int(faulty.argmax()), message)

    @property
    def is_definite(self) -> bool:
        """Whether M is one symmetric and positive definite matrix, as step limits need."""
        return self._mass_operator is None and self._mass.is_definite

    @property
    def metric(self) -> Matrix:
        """A matrix that measures the unknowns that have a derivative in time: M, if that can."""
        return self._mass.metric

    @property
    def couples_components(self) -> bool:
        """Whether the `metric` has entries between different components."""
        return self._mass.couples_components

    @cached_property
    def masses(self) -> Block:
        """The sum of the sizes of each row of the `metric`; infinite where that is empty."""
        sums = abs(self.metric.csr).sum(axis=1)
        return np.where(sums > 0, sums, np.inf)

    @property
    def centred(self) -> list[int]:
        """The components that the solves so far have given mean zero, as nothing else fixes it."""
        gauge = self._constraints.gauge if self.is_singular else None
        return [] if gauge is None else gauge.components

    def instant(self, t: float) -> Instant:
        """Return what the constraints of a singular mass do at time t."""
        stiffness = self.stiffness(t)
        if self._instant is None or self._instant.stiffness is not stiffness:
            self._instant = Instant(self._mass, self.mass, stiffness, self._constraints)
        return self._instant

    def consistent(
        self,
        t: float,
        u: Block,
        load: Source | None,
        motion: Motion | None,
        root: Root | None = None,
    ) -> Block:
        """Return ``u``, made to obey the constraints if there are any: see `Instant`."""
        return self.instant(t).consistent(u, load, motion, root) if self.is_singular else u

    def without_constraints(self, load: Block) -> Block:
        """Return ``load`` with zero in the rows that have no mass."""
        return load * ~self._mass.empty_rows

    def effective(self, t: float, load: Block) -> Block:
        """Return the `metric` times the du/dt that ``load`` causes under the constraints."""
        if self.is_definite:
            return load
        if self.is_singular:
            return np.asarray(self.metric @ self.instant(t).rate(load))
        return np.asarray(self.metric @ self.solver(0, t).roughly(np.array(load)))

    def only_diffuses(self, stiffness: Matrix) -> bool:
        """Return whether K is -div(k grad u) with no sign of a negative k."""
        rows = self.rows
        if not self._forms.is_diffusion:
            return False
        negative = rows.size and stiffness.csr.diagonal(rows.start).min() < 0
        return not rows.comm.allreduce(bool(negative))

    def state(self, t: float) -> bytes:
        """Return a key that changes when K(t) may have, without assembling it."""
        self._time.assign(t)
        return self._stiffness.state()

    def constrain(self, make_solver: Callable[[Matrix], Any]) -> None:
        """Have `solver` return ``make_solver`` of its matrix, which adds a constraint."""
        self.solver_for, self._at_rest = make_solver, None

    def solver(self, weight: complex, t: float, plus: tuple[float, Matrix] | None = None) -> Any:
        """Return the solver for M + weight K(t), ``plus`` a multiple of one more matrix.

        It takes complex blocks if the weight is complex. For the weight 0 and a singular M, it
        keeps the constraints.
        """
        if weight == 0 and plus is None:
            if self.is_singular:
                return self.instant(t).solver
            self._at_rest = self._at_rest or self.solver_for(self.mass)
            return self._at_rest
        stiffness = self.stiffness(t) if weight else self.mass
        key = (weight, stiffness, plus)
        if key not in self._solvers:
            while len(self._solvers) >= self.solvers_kept:
                del self._solvers[next(iter(self._solvers))]
            try:
                self._solvers[key] = self._new_solver(weight, stiffness, plus, t)
            except Singular:
                if self.is_singular:
                    self.instant(t)  # which tells if the constraints are at fault
                raise SolveError(_singular(t, plus is not None)) from None
        return self._solvers[key]

    def _new_solver(
        self,
        weight: complex,
        stiffness: Matrix | MemberMatrix,
        plus: tuple[float, Matrix] | None,
        t: float,
    ) -> Any:
        base = self.mass if plus is None else self.mass.plus(*plus)
        if plus is not None and not base.finite:
            raise SolveError(f"the driver is NaN or infinite at t = {t:g}, for every w")
        solver: Any
        if weight.imag and self.is_singular:
            solver = self._constraints.complex_solver(base, weight, stiffness)
        elif weight.imag:
            solver = ComplexSolver(self.mass_solver, base, weight, stiffness)
        else:
            solver = self.solver_for(sum_of(base, weight.real, stiffness))
        if isinstance(stiffness, MemberMatrix):
            self._require_none(solver.singular, _singular(t, plus is not None))
            return solver
        terms = [(1.0, self.mass), (weight, stiffness), *([plus] if plus else [])]
        if not self.is_singular:  # a constrained solver has probed its own matrix
            require_regular(solver.roughly, self.rows, diagonal_sizes(*terms))
        return solver

    def require_resolved(self, span: float, t: float) -> None:
        """Raise if the rounding of K(t) swamps a mode that lasts for the ``span`` of the run.

        The errors of the steps add up in such a mode, so shorter steps are no cure: what counts is
        whether M + span K is singular to rounding.
        """
        self._time.assign(t)
        stiffness, masses = self._stiffness.current(), diagonal_sizes((1.0, self._mass.matrix))
        masses[masses == 0] = np.inf
        if isinstance(stiffness, MemberMatrix):
            ratios = self.rows.largest(stiffness.diagonal_values / masses)
            if len(ratios):
                self.member(int(np.nan_to_num(ratios, posinf=0).argmax())).require_resolved(span, t)
            return
        if not stiffness.finite:
            return  # the first step that meets it says so
        sizes = diagonal_sizes((1.0, self.mass), (span, stiffness))
        stiffest = self.rows.largest((sizes / masses)[None])[0]
        if stiffest < WORST_CONDITION / 100:
            return
        try:
            matrix = self.mass.plus(span, stiffness)
            solver = (self.solver_for if self.is_singular else self.mass_solver.for_matrix)(matrix)
            require_regular(solver.roughly, self.rows, sizes)
        except Singular:
            raise SolveError(
                f"the steps of this run are singular to rounding: T is {stiffest:.0e} times the "
                "time scale of the fastest cell, so rounding errors swamp a slow mode, such as the "
                f"mean of an insulated body. More steps do not help. {_LOST_ADVICE} The ratio "
                f"should be below {WORST_CONDITION / 100:.0e}."
            ) from None

    def is_symmetric(self, t: float) -> bool:
        """Return whether K(t) is symmetric in the free rows."""
        return is_symmetric(self.stiffness(t), self.mass_solver)

    def parts(self, t: float) -> tuple[Matrix, Matrix | None]:
        """Return the symmetric part of K(t), and the skew part if it has one."""
        matrix = self.stiffness(t)
        if self.is_symmetric(t):
            return matrix, None
        form = self._forms.operator
        if isinstance(self._stiffness, MemberOperator):
            self._stiffness.assign()
        symmetric = Matrix.assemble(0.5 * (form + fd.adjoint(form)), self.rows)
        return symmetric, matrix.plus(-1.0, symmetric)

    def eigenvalue_range(self, t: float) -> tuple[float, float]:
        """Return about the least, and a bound on the greatest, λ of the symmetric part of K(t)."""
        return eigenvalue_range(self.parts(t)[0], self.mass_solver)

    def boundary_values(
        self, name: str, values: Sequence[Any], placeholders: Sequence[Any], fast: bool
    ) -> BoundaryValues:
        """Return the evaluator of ``values``, one for each Dirichlet subdomain."""
        pieces = [
            (
                np.searchsorted(self.fixed, rows),
                Interpolant(name, g, self.rows, placeholders, fast, rows),
            )
            for rows, g in zip(self._pieces, values, strict=True)
        ]
        return BoundaryValues(len(self.fixed), pieces)


def _singular(t: float, with_driver: bool) -> str:
    terms = "operator or the driver" if with_driver else "operator"
    return (
        f"the matrix of the step at t = {t:g} is singular to rounding. If the {terms} makes the "
        "solution grow, the step has hit its rate of growth: take many more steps. If not, the "
        f"mass matrix is lost beside the operator. {_LOST_ADVICE}"
    )


def _length(placeholder: fd.Function | fd.Constant) -> int:
    is_field = isinstance(placeholder, fd.Function)
    return len(values_in(placeholder) if is_field else placeholder.values())


class BoundaryValues:
    """Evaluates Dirichlet data in the fixed rows. Where subdomains meet, the later one holds."""

    def __init__(self, size: int, pieces: list[tuple[np.ndarray, Interpolant]]) -> None:
        self._size, self._pieces = size, pieces
        self._is_one_piece = len(pieces) == 1 and np.array_equal(pieces[0][0], np.arange(size))

    def __call__(self, *blocks: Block) -> Block:
        """Return the values for each member."""
        if self._is_one_piece:
            return self._pieces[0][1](*blocks)
        values = zeros_beside(blocks[0], self._size)
        for positions, interpolant in self._pieces:
            values[:, positions] = interpolant(*blocks)
        return values
