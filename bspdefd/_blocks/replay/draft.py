"""A tape that has no numbers: what it records is to be run many times, on other blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from bspdefd._blocks.kernels.native import Block, address
from bspdefd._blocks.kernels.operation import Operation, Program, function
from bspdefd._blocks.replay.tape import Tape, Value


class NeedsNumbers(BaseException):
    """Something that is being drafted looks at a block's numbers, or brings numbers of its own.

    It is no `Exception`, so that it passes code which knows nothing of it.
    """


class Draft(Tape):
    """Records operations on the arrays that stand for its ``inputs``, whose numbers do not count.

    A run sets ``unmet`` if a demand fails.
    """

    def __init__(self) -> None:
        super().__init__(2)
        self.inputs: list[Block] = []
        self.unmet = np.zeros(1, dtype=np.int64)
        self.calls: list[tuple[Operation, Sequence[Value], Value]] = []
        """The operations that have an output, with their inputs and that output."""

    @property
    def program(self) -> Program:
        """All that is recorded."""
        return self._program

    def _position(self, value: Value) -> int:
        if value.program is not self._token and not (
            value.array is not None
            and any(np.may_share_memory(value.array, x) for x in self.inputs)
        ):
            raise NeedsNumbers
        return super()._position(value)

    def record(self, operation: Operation, inputs: Sequence[Value]) -> Value:
        """Return the output of ``operation``."""
        self.calls.append((operation, tuple(inputs), super().record(operation, inputs)))
        return self.calls[-1][2]

    def demand_finite(self, values: Sequence[Value]) -> None:
        """Record a check that all of ``values`` are finite."""
        for value in values:
            integers = (value.rows, address(self.unmet))
            self.run(Operation(function("replay.c", "demand_finite"), 0, integers), (value,))

    def demand_first_row(self, value: Value, number: float) -> None:
        """Record a check that the first row of ``value`` is ``number`` for every member."""
        integers, check = (
            (value.rows, address(self.unmet)),
            function("replay.c", "demand_first_row"),
        )
        self.run(Operation(check, 0, integers, (number,)), (value,))

    def replay(self) -> NoReturn:
        """Refuse."""
        raise NeedsNumbers
