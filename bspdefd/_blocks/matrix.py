"""Sparse matrices that Firedrake assembles and that act on blocks."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from bspdefd._blocks.evaluate import terminals
from bspdefd._blocks.native import Block, NativeCsr, address, algebra, scratch
from bspdefd._blocks.rows import RowExchange, Rows, as_members


class Matrix:
    """A square matrix, of which ``csr`` has this rank's rows, with global column numbers."""

    def __init__(self, csr: Any, rows: Rows) -> None:
        self.csr = csr
        self.rows = rows

    @classmethod
    def assemble(cls, form: Any, rows: Rows) -> Matrix:
        """Return the matrix of a bilinear form, without boundary conditions."""
        assembled = fd.assemble(form, mat_type="aij").petscmat
        starts, columns, values = assembled.getValuesCSR()
        # Assembly leaves parallel PETSc objects behind, which only this call frees.
        PETSc.garbage_cleanup(assembled.comm)
        return cls(scipy.sparse.csr_array((values, columns, starts), (rows.size, rows.total)), rows)

    def plus(self, factor: float, other: Matrix) -> Matrix:
        """Return ``self + factor * other``."""
        return Matrix(self.csr + factor * other.csr, self.rows)

    @cached_property
    def finite(self) -> bool:
        """Whether all entries are finite, on all spatial ranks."""
        return bool(np.isfinite(self.rows.largest(self.csr.data[None])[0]))

    @cached_property
    def _local(self) -> tuple[NativeCsr, RowExchange]:
        """The matrix on the owned columns followed by the others it uses, and how to get those."""
        rows, csr = self.rows, self.csr
        columns = csr.indices - rows.start
        foreign = (columns < 0) | (columns >= rows.size)
        wanted, position = np.unique(csr.indices[foreign], return_inverse=True)
        columns[foreign] = rows.size + position
        shape = (rows.size, rows.size + len(wanted))
        local = scipy.sparse.csr_array((csr.data, columns, csr.indptr), shape)
        return NativeCsr(local), RowExchange(rows.comm, rows.size, wanted)

    def __matmul__(self, block: Block) -> Block:
        local, exchange = self._local
        extended = exchange.extend(as_members(block))
        out = np.empty(block.shape)
        algebra("multiply")(
            len(extended), *local.shape, local.address,
            address(extended), address(out), scratch(sum(local.shape)),
        )  # fmt: skip
        return out


class LiveMatrix:
    """The matrix of ``form``, assembled again only when a Constant or Function in it changed."""

    # A step alternates between the matrices of its two ends.
    _KEPT = 2

    def __init__(self, form: Any, rows: Rows) -> None:
        self._form, self._rows = form, rows
        leaves = terminals(form)
        self._constants = [leaf for leaf in leaves if isinstance(leaf, fd.Constant)]
        self._constants.sort(key=fd.Constant.count)
        self._functions = [part for whole in form.coefficients() for part in whole.subfunctions]
        self._recent: dict[bytes, Matrix] = {}

    def state(self) -> bytes:
        """Return a digest of the values that the form's data have now, on all spatial ranks."""
        state = b"".join(constant.dat.data_ro.tobytes() for constant in self._constants)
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
