"""Polynomials of the operator, applied by Clenshaw's three-term recurrence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.solver import Solver
from bspdefd._blocks.kernels.native import Block, Multiplier
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.recording import on_blocks

Series = tuple[Sequence[float], Block]


def _tridiagonal_rows(twice: Multiplier) -> tuple[int, int]:
    """Return the first and the end of the longest run of rows i with the columns i - 1 to i + 1."""
    if twice.length != 3:
        return 0, 0
    offsets = twice.columns.reshape(-1, 3) - np.arange(twice.shape[0])[:, None]
    others = np.flatnonzero(np.pad((offsets != [-1, 0, 1]).any(axis=1), 1, constant_values=True))
    longest = int(np.diff(others).argmax())
    return int(others[longest]), int(others[longest + 1]) - 1


class ChebyshevSum:
    """Applies series in T_k(X), X = 1 - scale M^-1 K, to blocks that vanish in the fixed rows.

    With a diagonal M on one spatial rank, all stages are fused into one pass over the block.
    """

    def __init__(self, scale: float, stiffness: Matrix, mass_solver: Solver, fuse: bool) -> None:
        self.scale, self.stiffness, self._mass_solver = scale, stiffness, mass_solver
        diagonal = mass_solver.matrix.diagonal
        self._twice = None
        if fuse and diagonal is not None and stiffness.rows.comm.size == 1:
            free = np.ones(len(diagonal))
            free[mass_solver.fixed] = 0.0
            scaled = scipy.sparse.diags_array(free * scale / diagonal) @ stiffness.csr
            self._twice = Multiplier(
                (2 * (scipy.sparse.diags_array(free) - scaled)).tocsr().sorted_indices()
            )
            self._line = _tridiagonal_rows(self._twice)

    @PETSc.Log.EventDecorator("bspdefd.chebyshev")
    def __call__(self, *series: Series) -> Block:
        """Return the sum of c_k T_k(X) x over the one or two pairs (c, x)."""
        terms = max(len(c) for c, _ in series)
        table = [[*c, *[0.0] * (terms - len(c))] for c, _ in series]
        blocks, twice = [block for _, block in series], self._twice
        if twice is None:
            return self._by_stages(np.array(table), blocks)
        rows, numbers = twice.shape[0], [c for row in table for c in row]
        integers = (rows, len(blocks), terms, twice.address, twice.length, *self._line)
        clenshaw = Operation(
            function("algebra.c", "clenshaw"), rows, integers,
            numbers, 2 * rows, (terms - 1) * twice.flops + 2 * len(numbers) * rows, twice,
        )  # fmt: skip
        return on_blocks(clenshaw, blocks, blocks)

    def _by_stages(self, table: Block, blocks: list[Block]) -> Block:
        following = after = None
        for k in reversed(range(table.shape[1])):
            newest = table[0, k] * blocks[0]
            for c, block in zip(table[1:, k], blocks[1:], strict=True):
                newest += c * block
            if following is not None:
                product = self._mass_solver.solve(self.stiffness @ following)
                product *= -self.scale
                product += following
                newest += product if k == 0 else 2 * product
            if after is not None:
                newest -= after
            following, after = newest, following
        return newest
