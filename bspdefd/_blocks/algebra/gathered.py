"""Solves on several spatial ranks, each of which has the whole factor and some of the members."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from bspdefd._blocks.algebra.factor import LaneFactor
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.probes import Singular
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import Exchange
from bspdefd._blocks.ranks.messages import concatenated


class GatheredFactor:
    """A `LaneFactor` for a matrix whose rows are spread over the spatial ranks.

    ``factor`` is that of the whole ``matrix``, with all ranks' ``fixed`` rows.
    """

    def __init__(self, matrix: Matrix, fixed: NDArray[np.intp]) -> None:
        rows, comm, csr = matrix.rows, matrix.rows.comm, matrix.csr
        lengths, columns, all_fixed = (
            concatenated(comm, part.astype(np.int32))
            for part in (np.diff(csr.indptr), csr.indices, fixed + rows.start)
        )
        starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
        arrays = (concatenated(comm, csr.data), columns, starts)
        whole, singular = scipy.sparse.csr_array(arrays, (rows.total, rows.total)), False
        self.exchange = Exchange(comm, np.cumsum([0, *comm.allgather(rows.size)]))
        self.matrix, self.fixed = Matrix(whole, rows.gathered()), all_fixed.astype(np.intp)
        try:
            component = rows.components_of(np.arange(rows.total))
            self.factor = LaneFactor(whole, self.fixed, component)
        except Singular:
            singular = True
        # Unlike processors may round differently.
        if comm.allreduce(singular):
            raise Singular

    def solve(self, rhs: Block, has_boundary: bool) -> Block:
        """Return the solution for each member; the fixed rows of ``rhs`` hold its values there."""
        return self.exchange.through(self.factor.operation(has_boundary), rhs)
