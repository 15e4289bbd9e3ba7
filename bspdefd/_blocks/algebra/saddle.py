"""Solving with matrices in which some rows are constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.algebra.gauge import Correction, Gauge, free_constants
from bspdefd._blocks.algebra.mass import Mask, anywhere, at_columns, magnitudes, weighted
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection, sum_of
from bspdefd._blocks.algebra.member_solver import MemberSolver
from bspdefd._blocks.algebra.probes import require_regular
from bspdefd._blocks.algebra.solver import ComplexSolver, Solver
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError

Scales = tuple[Block, Block]
# Blocks of a matrix whose sizes are within this factor are left as they are.
_ALIKE = 2.0**5


class Constraints:
    """Makes the solvers of a system whose mass has these empty rows and columns.

    ``gauge`` has the constants that the latest matrix leaves free, or is None.
    """

    def __init__(
        self,
        plain_mass: Matrix,
        empty: tuple[Mask, Mask],
        fixed: NDArray[np.intp],
        parameters: Mapping[str, object] | None,
    ) -> None:
        self.rows = rows = plain_mass.rows
        self.fixed, self.parameters, self._empty = fixed, parameters, empty
        self._plain = self._latest = plain_mass
        others = rows.sum_of_each(~(empty[0] & empty[1]))
        self._candidates = np.flatnonzero(others == 0).tolist()
        self._is_aligned = not anywhere(empty[0] != empty[1], rows)
        self._gauges: dict[tuple[int, ...], Gauge] = {}
        self.gauge: Gauge | None = None

    def typical(self, matrix: Matrix | MemberMatrix) -> Matrix:
        """Return the matrix; of those of some members, one that is finite."""
        if isinstance(matrix, Matrix):
            return matrix
        finite = np.flatnonzero(matrix.finite_members)
        return matrix.member(int(finite[0])) if len(finite) else self._latest

    def solver(self, matrix: Matrix | MemberMatrix) -> ConstrainedSolver:
        """Return the solver for ``matrix``; raise `Singular` if a shared one has none."""
        self._find_gauge(typical := self.typical(matrix))
        return ConstrainedSolver(self, matrix, typical, self.gauge)

    def complex_solver(
        self, mass: Matrix | MemberMatrix, weight: complex, stiffness: Matrix | MemberMatrix
    ) -> ConstrainedSolver:
        """Return the solver for ``mass + weight stiffness``."""
        self._find_gauge(typical := self.typical(sum_of(mass, abs(weight), stiffness)))
        if isinstance(stiffness, MemberMatrix):
            mass = MemberMatrix.shared(mass, len(stiffness))
        return ConstrainedSolver(self, mass, typical, self.gauge, (weight, stiffness))

    def _find_gauge(self, typical: Matrix) -> None:
        self._latest = typical
        free = free_constants(typical, self._candidates, self.fixed)
        if free and tuple(free) not in self._gauges:
            self._gauges[tuple(free)] = Gauge(free, self._plain)
        self.gauge = self._gauges.get(tuple(free))

    def scales(self, matrix: Matrix) -> Scales | None:
        """Return factors for the rows and the columns that give all blocks a like size.

        So no step or viscosity upsets the pivoting. They are Sinkhorn's, averaged over the rows of
        a component that have mass, and over those that have none.
        """
        rows, sizes = self.rows, magnitudes(matrix)
        right = np.ones((1, rows.size))
        for _ in range(4):
            left = _inverse(np.asarray(sizes @ right))
            right = _inverse(sizes.transposed_times(left))
        logs = [np.log2(left[0]), np.log2(right[0])]
        if self._is_aligned:
            logs = [(logs[0] + logs[1]) / 2] * 2  # which keeps a symmetric matrix so
        scales, spread = [], 0.0
        for values, empty in zip(logs, self._empty, strict=True):
            groups, count = 2 * rows.component + empty, 2 * rows.width
            total, number = (
                rows.sum(np.bincount(groups, x, count).astype(float)) for x in (values, None)
            )
            means = np.round(total / np.maximum(number, 1))
            spread += np.ptp(means[number > 0])
            scales.append(2.0 ** means[groups])
        return (scales[0], scales[1]) if spread > 2 * math.log2(_ALIKE) else None


def _inverse(values: Block) -> Block:
    return 1 / np.where(values > 0, values, 1.0)


def _scaled(matrix: Matrix | MemberMatrix, scales: Scales | None) -> Matrix | MemberMatrix:
    if scales is None:
        return matrix
    if isinstance(matrix, Matrix):
        return weighted(matrix, *scales)
    pattern, rows = matrix.pattern, matrix.rows
    factors = scales[0][pattern.row] * at_columns(scales[1], pattern.column, rows)
    return MemberMatrix(pattern, matrix.values * factors, rows)


class ConstrainedSolver:
    """Stands in for a `Solver`, or a `MemberSolver`: it scales the matrix, and applies a gauge.

    With ``plus``, a complex weight and another matrix, it stands in for a `ComplexSolver`.
    """

    pins = None

    def __init__(
        self,
        of: Constraints,
        matrix: Matrix | MemberMatrix,
        typical: Matrix,
        gauge: Gauge | None,
        plus: tuple[complex, Matrix | MemberMatrix] | None = None,
    ) -> None:
        self._of, self._typical, self._plus = of, typical, plus
        self.matrix, self.fixed, self.rows, self.gauge = matrix, of.fixed, of.rows, gauge
        self._scales = scales = of.scales(typical)
        held = of.fixed if gauge is None else np.concatenate([of.fixed, gauge.pins])
        unit = Solver(Matrix.of_diagonal(np.ones(of.rows.size), of.rows), held, of.parameters)
        self._inner: Any  # a Solver, a MemberSolver or a ComplexSolver
        if plus is None:
            self._inner = unit.for_matrix(_scaled(matrix, scales))
        else:
            self._inner = ComplexSolver(
                unit, _scaled(matrix, scales), plus[0], _scaled(plus[1], scales)
            )
        if isinstance(matrix, Matrix):
            sizes = abs(typical.csr if scales is None else weighted(typical, *scales).csr)
            require_regular(self._inner.roughly, of.rows, sizes.sum(axis=1))

    @property
    def singular(self) -> Mask:
        """The members that solve to NaN."""
        return np.asarray(self._inner.singular)

    def for_matrix(self, matrix: Matrix | MemberMatrix) -> ConstrainedSolver:
        """Return a solver with this one's gauge for another matrix."""
        return ConstrainedSolver(self._of, matrix, self._of.typical(matrix), self.gauge)

    def select(self, members: Selection) -> ConstrainedSolver:
        """Return the solver for some of the members."""
        if isinstance(self.matrix, Matrix):
            return self
        some = copy.copy(self)
        vars(some).pop("_correction", None)
        if self._plus is not None and isinstance(stiffness := self._plus[1], MemberMatrix):
            some._plus = self._plus[0], stiffness.select(members)
        some._inner, some.matrix = self._inner.select(members), self.matrix.select(members)
        return some

    def pinning(self, *_: object) -> MemberSolver:
        """Refuse an obstacle."""
        raise ProblemError("an obstacle needs a mass that is not singular")

    def solve(self, rhs: Block, boundary: Block | None = None) -> Block:
        """Return x, whose fixed rows are ``boundary``, or zero."""
        return self._solve(rhs, boundary, self._inner.solve)

    def roughly(self, rhs: Block) -> Block:
        """Do as `solve` does, but let an iteration stop at a few digits."""
        return self._solve(rhs, None, self._inner.roughly)

    def _solve(self, rhs: Block, boundary: Block | None, solve: Callable[..., Block]) -> Block:
        if self.gauge is None:
            return self._pinned(rhs, boundary, solve)
        rhs = np.asarray(rhs)
        shape = (len(rhs), math.prod(rhs.shape[1:-1]), rhs.shape[-1])
        x = np.asarray(self._pinned(rhs, boundary, solve))
        return self._correction(rhs.reshape(shape), x.reshape(shape)).reshape(rhs.shape)

    def _pinned(self, rhs: Block, boundary: Block | None, solve: Callable[..., Block]) -> Block:
        if self._scales is not None:
            rhs = rhs * self._scales[0]
            boundary = None if boundary is None else boundary / self._scales[1][self.fixed]
        elif self.gauge is not None:
            rhs = rhs.copy()  # the pinned rows are needed afterwards
        if boundary is not None and self.gauge is not None:
            given, boundary = boundary, np.zeros((*rhs.shape[:-1], len(self._inner.fixed)))
            boundary[..., : len(self.fixed)] = given
        x = solve(rhs) if boundary is None else solve(rhs, boundary)
        return x if self._scales is None else x * self._scales[1]

    @cached_property
    def _correction(self) -> Correction:
        gauge, matrix = self.gauge, self.matrix
        assert gauge is not None
        count = 1 if isinstance(matrix, Matrix) else len(matrix)
        shares = np.repeat(gauge.shares[None], count, axis=0)
        response = np.asarray(self._pinned(shares, None, self._inner.solve))
        terms: list[tuple[Any, Any]] = [
            (1.0, matrix),
            *([] if self._plus is None else [self._plus]),
        ]
        if isinstance(matrix, Matrix):
            lines = sum(weight * term.transposed_times(gauge.picks) for weight, term in terms)
            return Correction(gauge, lambda x: x @ np.transpose(lines), response, self._typical)

        def pinned_rows(x: Block) -> Block:
            parts = [(1.0, x.real), *[(1j, x.imag)] * np.iscomplexobj(x)]
            products = [w * i * gauge.picked(np.asarray(A @ y)) for w, A in terms for i, y in parts]
            return sum(products[1:], products[0])

        return Correction(gauge, pinned_rows, response, self._typical)
