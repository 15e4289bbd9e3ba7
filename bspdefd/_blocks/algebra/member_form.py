"""Assembling a bilinear form whose data differ between members, into a matrix for each."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.algebra.member_pattern import Indices, Pattern
from bspdefd._blocks.evaluate import Evaluator, Load
from bspdefd._blocks.kernels.member_loops import matrix_loops
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.parloop import BlockParloop
from bspdefd._blocks.ranks.messages import Post
from bspdefd._blocks.ranks.rows import RowExchange, Rows

Placeholders = Sequence[fd.Function | fd.Constant]


class MemberForm:
    """The matrices of ``form``, without boundary conditions, given a block for each placeholder."""

    def __init__(
        self, name: str, form: ufl.Form, rows: Rows, placeholders: Placeholders, fast: bool
    ) -> None:
        self._rows, self._entries = rows, None
        if not expand_derivatives(form).empty():
            self._entries = _Entries(name, form, rows, placeholders, fast)

    def __call__(self, *blocks: Block) -> MemberMatrix:
        """Return the matrix of each member."""
        rows = self._rows
        if self._entries is None:
            nothing = Pattern.of(np.empty(0, dtype=np.int64), rows, rows)
            return MemberMatrix(nothing, np.empty((len(blocks[0]), 0)), rows)
        values = np.asarray(self._entries(*map(np.asarray, blocks)))
        return MemberMatrix(self._entries.pattern, values, rows)


class MemberJacobian:
    """The derivative of a ``load`` in its placeholder ``unknown``, compiled when first called.

    Reductions are held fixed, which keeps it sparse.
    """

    def __init__(self, load: Load, unknown: fd.Function) -> None:
        self._load, self._unknown = load, unknown
        self._form: MemberForm | None = None

    def __call__(self, *blocks: Block) -> MemberMatrix:
        """Return the matrix of each member, given the load's blocks."""
        load = self._load
        if self._form is None:
            form = expand_derivatives(fd.derivative(load._expression, self._unknown))
            fast = load._loops is not None
            self._form = MemberForm("a derivative", form, load._rows, load._placeholders, fast)
        return self._form(*load._with_reductions(blocks))


class _Entries(Evaluator):
    """The values of a matrix's entries, in the order of its ``pattern``."""

    _pattern: Pattern | None = None

    @property
    def pattern(self) -> Pattern:
        """The entries that the form can have, whatever its data."""
        if self._pattern is None:
            self._evaluate_one()
        assert self._pattern is not None
        return self._pattern

    def _compile(self, varying: Placeholders) -> list[BlockParloop]:
        try:
            return matrix_loops(self._expression, varying, self._locate)
        except Exception:
            self._pattern = None  # Firedrake's may differ
            raise

    def _locate(self, row: Indices, column: Indices) -> tuple[Indices, int]:
        """Make the pattern. Entries in other ranks' rows follow its own, and are sent there."""
        rows, comm = self._rows, self._rows.comm
        own = rows.start + np.arange(rows.size, dtype=float)
        numbers = rows.ghosts.extend(own[None])[0].astype(np.int64)
        keys, of_term = np.unique(numbers[row] * rows.total + numbers[column], return_inverse=True)
        owners = np.searchsorted(np.cumsum(comm.allgather(rows.size)), keys // rows.total, "right")
        foreign, first = owners != comm.rank, rows.start * rows.total
        post = Post(comm, owners[foreign])
        kept, arrived = keys[~foreign] - first, post.send(keys[foreign]) - first
        self._pattern = pattern = Pattern.of(np.union1d(kept, arrived), rows, rows)
        wanted = post.reply(pattern.counts[: comm.rank].sum() + pattern.places(arrived))
        self._to_owners = RowExchange(comm, len(pattern.keys), wanted)
        places = np.empty(len(keys), dtype=np.int64)
        places[~foreign] = pattern.places(kept)
        places[foreign] = len(pattern.keys) + np.arange(len(wanted))
        return places[of_term], len(pattern.keys) + len(wanted)

    def _owners(self) -> RowExchange:
        return self._to_owners

    def _evaluate_one(self) -> Block:
        rows, assembled = self._rows, fd.assemble(self._expression, mat_type="aij").petscmat
        starts, columns, values = assembled.getValuesCSR()
        # Assembly leaves parallel PETSc objects behind, which only this call frees.
        PETSc.garbage_cleanup(assembled.comm)
        if self._pattern is None:
            row = np.repeat(np.arange(rows.size, dtype=np.int64), np.diff(starts))
            self._pattern = Pattern.of(row * rows.total + columns, rows, rows)
        return values

    def _length(self) -> int:
        return len(self.pattern.keys)
