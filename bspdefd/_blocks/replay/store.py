"""What a deferred block and its views share: sums of a tape's values, or at last an array."""

from __future__ import annotations

import weakref

import numpy as np

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.operation import Operation, function
from bspdefd._blocks.replay.tape import Tape, Value

Sum = tuple[tuple[float, Value], ...]
"""Pairs of a factor and a value. Terms are gathered, so that one pass adds them all."""


def added_up(tape: Tape, terms: Sum) -> Value:
    """Return a new value for ``terms``."""
    factors, values = zip(*terms, strict=True)
    rows = values[0].rows
    add = Operation(function("replay.c", "weighted_sum"), rows, (rows, len(terms)), factors)
    return tape.record(add, values)


class Store:
    """Members by slots by ``rows``: a `Sum` in each of the ``slots``, or else the ``array``.

    ``given`` is the array that the slots were read from, while they are unchanged.
    """

    __slots__ = ("array", "given", "rows", "slots", "tape")

    def __init__(self, tape: Tape, rows: int, slots: list[Sum], given: Block | None = None) -> None:
        self.tape, self.rows, self.slots, self.given = tape, rows, slots, given
        self.array: Block | None = None

    def value(self, slot: int) -> Value:
        """Return what is in a slot, as one value."""
        terms = self.slots[slot]
        if len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1]
        value = added_up(self.tape, terms)
        self.slots[slot] = ((1.0, value),)
        return value

    def put(self, slot: int, terms: Sum) -> None:
        """Change a slot."""
        self.slots[slot], self.given = terms, None

    def request(self) -> None:
        """Become an array, which the tape's next replay fills."""
        if self.array is not None:
            return
        if self.given is None:
            array = np.empty((self.tape.members, len(self.slots), self.rows))
            for slot in range(len(self.slots)):
                self.tape.write(self.value(slot), array[:, slot])
            self.array, self.slots = array, []
            return
        values = [weakref.ref(terms[0][1]) for terms in self.slots]
        self.array, self.slots = self.given, []
        for reference in values:
            # The array may now be written to, while other blocks stand for its old numbers.
            if (value := reference()) is not None and value.array is not None:
                value.array = value.array.copy()
