"""An operator that depends on the member: on its ξ node, or on its random inputs."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import ufl

from bspdefd._blocks.algebra.matrix import LiveMatrix, Matrix
from bspdefd._blocks.algebra.member_form import MemberForm, Placeholders
from bspdefd._blocks.algebra.member_matrix import MemberMatrix, Selection
from bspdefd._blocks.evaluate import assign
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._errors import SolveError

# A step alternates between the matrices of its two ends.
_KEPT = 2


class MemberError(SolveError):
    """The matrix of one ``member`` of a block is at fault."""

    def __init__(self, member: int, message: str) -> None:
        super().__init__(message)
        self.member = member

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        return type(self), (self.member, str(self))


class _SharedData(LiveMatrix):
    """Its `state` leaves out the placeholders."""

    def __init__(self, form: ufl.Form, rows: Rows, placeholders: Placeholders) -> None:
        super().__init__(form, rows)
        own = {part for each in placeholders for part in getattr(each, "subfunctions", [each])}
        self._constants = [each for each in self._constants if each not in own]
        self._functions = [each for each in self._functions if each not in own]


class MemberOperator:
    """It stands in for a `LiveMatrix`, once it is that `of` some members, or of `one`."""

    def __init__(self, form: ufl.Form, rows: Rows, placeholders: Placeholders, fast: bool) -> None:
        self._placeholders = placeholders
        self._form = MemberForm("operator", form, rows, placeholders, fast)
        self.state = _SharedData(form, rows, placeholders).state
        self.blocks: list[Block] | None = None
        self._single = False
        self.recent: dict[bytes, Matrix | MemberMatrix] = {}

    def of(self, blocks: Sequence[Block]) -> MemberOperator:
        """Return the operator of the members for which the placeholders have these values."""
        other = copy.copy(self)
        other.blocks, other._single, other.recent = list(map(np.asarray, blocks)), False, {}
        return other

    def select(self, members: Selection) -> MemberOperator:
        """Return the operator of some of these members, with what has been assembled."""
        some = self.of([block[members] for block in self._blocks()])
        some.recent = {
            state: matrix.select(members) if isinstance(matrix, MemberMatrix) else matrix
            for state, matrix in self.recent.items()
        }
        some._single = self._single
        return some

    def one(self, member: int) -> MemberOperator:
        """Return the operator of one member, as a matrix that serves any block."""
        one = self.of([block[[member]] for block in self._blocks()])
        one._single = True
        one.recent = {
            state: matrix.member(member) if isinstance(matrix, MemberMatrix) else matrix
            for state, matrix in self.recent.items()
        }
        return one

    def _blocks(self) -> list[Block]:
        assert self.blocks is not None, "this operator depends on the member: ask for it `of` some"
        return self.blocks

    def current(self) -> Matrix | MemberMatrix:
        """Return the matrices for the values that the shared data have now."""
        state, blocks = self.state(), self._blocks()
        if state not in self.recent:
            if len(self.recent) == _KEPT:
                del self.recent[next(iter(self.recent))]
            matrices = self._form(*blocks)
            self.recent[state] = matrices.member(0) if self._single else matrices
        return self.recent[state]

    def assign(self) -> None:
        """Give the placeholders the first member's values, for forms that Firedrake assembles."""
        for placeholder, block in zip(self._placeholders, self._blocks(), strict=True):
            assign(placeholder, block[0])
