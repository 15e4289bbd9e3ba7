"""The matrices, factorisations and boundary values that all members share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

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
from bspdefd._blocks.algebra.solver import ComplexSolver, Solver
from bspdefd._blocks.algebra.spectrum import eigenvalue_range, is_symmetric
from bspdefd._blocks.evaluate import Interpolant
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import ProblemError, SolveError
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
        self.mass = Matrix.assemble(forms.mass, rows)
        if forms.lumped:
            self.mass = _lumped(self.mass)
        self.mass_solver = Solver(self.mass, self.fixed, parameters)
        self._make_solver: Callable[[Any], Any] = self.mass_solver.for_matrix
        self._at_rest: Any = self.mass_solver
        self.by_member, self._strict = not terminals(forms.operator).isdisjoint(placeholders), True
        self._stiffness: LiveMatrix | MemberOperator = (
            MemberOperator(forms.operator, rows, placeholders, fast)
            if self.by_member
            else LiveMatrix(forms.operator, rows)
        )
        self._solvers: dict[Any, Solver | ComplexSolver] = {}
        self.solvers_kept = 1
        self.varies_in_time = time in terminals(forms.operator)

    def _with(self, operator: MemberOperator, by_member: bool = True) -> LinearPart:
        part = copy.copy(self)
        part._stiffness, part._solvers, part.by_member = operator, {}, by_member
        return part

    def of(self, *blocks: Block, strict: bool = True) -> LinearPart:
        """Return the part for the members that have these values of the placeholders.

        One whose matrix is singular or not finite raises `MemberError` if ``strict``, or is NaN.
        """
        if not isinstance(self._stiffness, MemberOperator):
            return self
        part = self._with(self._stiffness.of(blocks))
        part._strict = strict
        return part

    def select(self, members: Selection) -> LinearPart:
        """Return the part for some of its members, which shares the factors."""
        if not (self.by_member and isinstance(self._stiffness, MemberOperator)):
            return self
        part = self._with(some := self._stiffness.select(members))
        theirs = dict(zip(self._stiffness.recent.values(), some.recent.values(), strict=True))
        for (weight, stiffness, plus), solver in self._solvers.items():
            if stiffness in theirs:
                part._solvers[weight, theirs[stiffness], plus] = solver.select(members)
        return part

    def member(self, index: int) -> LinearPart:
        """Return the part of one member, whose matrices serve any block."""
        if not (self.by_member and isinstance(self._stiffness, MemberOperator)):
            return self
        return self._with(self._stiffness.one(index), by_member=False)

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

    @cached_property
    def masses(self) -> Block:
        """The sum of the sizes of each row of M."""
        return abs(self.mass.csr).sum(axis=1)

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
        self._make_solver, self._at_rest = make_solver, None

    def solver(self, weight: complex, t: float, plus: tuple[float, Matrix] | None = None) -> Any:
        """Return the solver for M + weight K(t), ``plus`` a multiple of one more matrix.

        It is a `ComplexSolver` if the weight is complex.
        """
        if weight == 0 and plus is None:
            self._at_rest = self._at_rest or self._make_solver(self.mass)
            return self._at_rest
        stiffness = self.stiffness(t) if weight else self.mass
        key = (weight, stiffness, plus)
        if key not in self._solvers:
            while len(self._solvers) >= self.solvers_kept:
                del self._solvers[next(iter(self._solvers))]
            try:
                self._solvers[key] = self._new_solver(weight, stiffness, plus, t)
            except Singular:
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
        if not base.finite:
            raise SolveError(f"the driver is NaN or infinite at t = {t:g}, for every w")
        if weight.imag:
            solver = ComplexSolver(self.mass_solver, base, weight, stiffness)
        else:
            solver = self._make_solver(sum_of(base, weight.real, stiffness))
        if isinstance(stiffness, MemberMatrix):
            self._require_none(solver.singular, _singular(t, plus is not None))
            return solver
        terms = [(1.0, self.mass), (weight, stiffness), *([plus] if plus else [])]
        require_regular(solver.roughly, self.rows, diagonal_sizes(*terms))
        return solver

    def require_resolved(self, span: float, t: float) -> None:
        """Raise if the rounding of K(t) swamps a mode that lasts for the ``span`` of the run.

        The errors of the steps add up in such a mode, so shorter steps are no cure: what counts is
        whether M + span K is singular to rounding.
        """
        self._time.assign(t)
        stiffness = self._stiffness.current()
        if isinstance(stiffness, MemberMatrix):
            ratios = self.rows.largest(stiffness.diagonal_values / diagonal_sizes((1.0, self.mass)))
            if len(ratios):
                self.member(int(np.nan_to_num(ratios, posinf=0).argmax())).require_resolved(span, t)
            return
        if not stiffness.finite:
            return  # the first step that meets it says so
        sizes = diagonal_sizes((1.0, self.mass), (span, stiffness))
        stiffest = self.rows.largest((sizes / diagonal_sizes((1.0, self.mass)))[None])[0]
        if stiffest < WORST_CONDITION / 100:
            return
        try:
            solver = self.mass_solver.for_matrix(self.mass.plus(span, stiffness))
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


def _lumped(mass: Matrix) -> Matrix:
    """Return the diagonal of a mass matrix that was integrated at the nodes."""
    rows = mass.rows
    sums = mass.csr.sum(axis=1)
    lumped = Matrix.of_diagonal(sums, rows)
    size, rest = (rows.largest(part.data[None])[0] for part in (lumped.csr, mass.csr - lumped.csr))
    if rest > 1e-10 * size or rows.comm.allreduce(int((sums <= 0).any())):
        raise ProblemError(
            "lumped=True needs an element whose nodes are a quadrature rule: "
            "degree 1, any degree on intervals and quadrilaterals, or the family KMV"
        )
    return lumped


class BoundaryValues:
    """Evaluates Dirichlet data in the fixed rows. Where subdomains meet, the later one holds."""

    def __init__(self, size: int, pieces: list[tuple[np.ndarray, Interpolant]]) -> None:
        self._size, self._pieces = size, pieces

    def __call__(self, *blocks: Block) -> Block:
        """Return the values for each member."""
        values = np.empty((len(blocks[0]), self._size))
        for positions, interpolant in self._pieces:
            values[:, positions] = interpolant(*blocks)
        return values
