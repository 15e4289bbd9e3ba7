"""Sparse matrices that Firedrake assembles and that act on blocks."""

from __future__ import annotations

import hashlib
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import Block, Multiplier
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.kernels.pieces import run_in_pieces
from bspdefd._blocks.ranks.rows import RowExchange, Rows, as_members
from bspdefd._blocks.replay.recording import on_members
from bspdefd._forms.reductions import terminals


class Matrix:
    """A matrix, of which ``csr`` has this rank's rows, with global column numbers.

    It is square unless ``columns`` describes those.
    """

    def __init__(
        self, csr: scipy.sparse.csr_array, rows: Rows, columns: Rows | None = None
    ) -> None:
        self.csr = csr
        self.rows, self.columns = rows, columns or rows

    @classmethod
    def assemble(cls, form: ufl.BaseForm, rows: Rows, columns: Rows | None = None) -> Matrix:
        """Return the matrix of a bilinear form or an interpolation, without boundary conditions."""
        assembled = fd.assemble(form, mat_type="aij").petscmat
        starts, indices, values = assembled.getValuesCSR()
        # Assembly leaves parallel PETSc objects behind, which only this call frees.
        PETSc.garbage_cleanup(assembled.comm)
        shape = (rows.size, (columns or rows).total)
        csr = scipy.sparse.csr_array((values, indices, starts), shape)
        csr.eliminate_zeros()
        return cls(csr, rows, columns)

    @classmethod
    def of_diagonal(cls, values: Block, rows: Rows) -> Matrix:
        """Return the diagonal matrix that has ``values`` in this rank's rows."""
        arrays = (values, rows.start + np.arange(rows.size), np.arange(rows.size + 1))
        return cls(scipy.sparse.csr_array(arrays, (rows.size, rows.total)), rows)

    @cached_property
    def diagonal(self) -> Block | None:
        """The diagonal if the matrix has nothing else, on all spatial ranks; else None."""
        diagonal = self.csr.diagonal(self.rows.start) if self.rows.size else np.empty(0)
        alone = np.count_nonzero(diagonal) == self.csr.nnz == len(diagonal)
        return diagonal if self.rows.comm.allreduce(int(not alone)) == 0 else None

    def plus(self, factor: float, other: Matrix) -> Matrix:
        """Return ``self + factor * other``."""
        return Matrix(self.csr + factor * other.csr, self.rows)

    @cached_property
    def finite(self) -> bool:
        """Whether all entries are finite, on all spatial ranks."""
        return bool(np.isfinite(self.rows.largest(self.csr.data[None])[0]))

    @cached_property
    def _local(self) -> tuple[Multiplier, RowExchange]:
        """The matrix on the owned columns followed by the others it uses, and how to get those."""
        own, csr = self.columns, self.csr
        columns = csr.indices - own.start
        foreign = (columns < 0) | (columns >= own.size)
        wanted, position = np.unique(csr.indices[foreign], return_inverse=True)
        columns[foreign] = own.size + position
        shape = (self.rows.size, own.size + len(wanted))
        local = scipy.sparse.csr_array((csr.data, columns, csr.indptr), shape)
        return Multiplier(local), RowExchange(own.comm, own.size, wanted)

    def transposed_times(self, block: Block) -> Block:
        """Return the transpose times ``block``."""
        local, exchange = self._local
        return exchange.reduce(np.ascontiguousarray(block @ local.matrix))

    @PETSc.Log.EventDecorator("bspdefd.multiply")
    def __matmul__(self, block: Block) -> Block:
        if self.columns is self.rows and self.diagonal is not None:
            return block * self.diagonal
        local, exchange = self._local
        if self.rows.comm.size == 1:
            return on_members(self._product, block, local.shape[1])
        if block.shape[-1] != self.columns.size:
            raise ValueError(f"a block has {block.shape[-1]} rows, not {self.columns.size}")
        own = as_members(block)
        product = np.empty((len(own), self.rows.size))
        run_in_pieces([(self._product, [[own, exchange.fetch(own)]])], [product])
        return product.reshape(*block.shape[:-1], self.rows.size)

    @cached_property
    def _product(self) -> Operation:
        local, multiply = self._local[0], function("algebra.c", "multiply")
        integers = (*local.shape, local.address, local.length)
        return Operation(multiply, local.shape[0], integers, flops=local.flops, held=local)


def mass_matrix(rows: Rows) -> Matrix:
    """Return the consistent mass matrix."""
    u, v = fd.TrialFunction(rows.space), fd.TestFunction(rows.space)
    return Matrix.assemble(fd.inner(u, v) * fd.dx, rows)


class LiveMatrix:
    """The matrix of ``form``, assembled again only when a Constant or Function in it changed."""

    # A step alternates between the matrices of its two ends.
    _KEPT = 2

    def __init__(self, form: ufl.Form, rows: Rows) -> None:
        self._form, self._rows = form, rows
        leaves = terminals(form)
        self._constants = [leaf for leaf in leaves if isinstance(leaf, fd.Constant)]
        self._constants.sort(key=fd.Constant.count)
        self._functions = [part for whole in form.coefficients() for part in whole.subfunctions]
        self._recent: dict[bytes, Matrix] = {}

    @cached_property
    def _values(self) -> list[Block]:
        """Views, which follow the Constants."""
        return [constant.dat.data_ro for constant in self._constants]

    def state(self) -> bytes:
        """Return a digest of the values that the form's data have now, on all spatial ranks."""
        state = b"".join([values.tobytes() for values in self._values])
        if self._functions:
            digest = hashlib.sha1(b"".join(f.dat.data_ro.tobytes() for f in self._functions))
            state += b"".join(self._rows.comm.allgather(digest.digest()))
        return state

    def current(self) -> Matrix:
        """Return the matrix for those values."""
        state = self.state()
        if state not in self._recent:
            if len(self._recent) == self._KEPT:
                del self._recent[next(iter(self._recent))]
            self._recent[state] = Matrix.assemble(self._form, self._rows)
        return self._recent[state]
