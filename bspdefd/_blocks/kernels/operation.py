"""Operations on groups of members in lanes, and the programs that replay.c runs them in."""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import LANES, Block, address, library, scratch

GROUP = 2 * LANES
"""The most members in a group."""
# Which words of an ``instruction`` are its loop and its home.
_LOOP, _HOME = 7, 8


def address_in(compiled: ctypes.CDLL, name: str) -> int:
    """Return the address of a library's ``OPERATION``."""
    return ctypes.cast(getattr(compiled, name), ctypes.c_void_p).value or 0


@cache
def function(file: str, name: str) -> int:
    """Return the address of an ``OPERATION`` in one of the package's own C files."""
    return address_in(library(file), name)


@cache
def _machine() -> Callable[..., int]:
    replay = library("replay.c").replay
    replay.argtypes, replay.restype = [ctypes.c_long] * 3 + [ctypes.c_void_p] * 3, ctypes.c_long
    return replay


class Operation:
    """A call of the ``OPERATION`` at ``function``, whose output has these ``rows``.

    It needs ``work`` lanes of its own, and keeps ``held``, which its integers point into, alive.
    Whatever it points to must not change, as it may run later. If it can work ``in_place``, its
    output may be its first input.
    """

    __slots__ = ("flops", "head", "held", "integers", "numbers", "rows")

    def __init__(
        self,
        function: int,
        rows: int,
        integers: Sequence[int],
        numbers: Sequence[float] = (),
        work: int = 0,
        flops: int = 0,
        held: object = None,
        in_place: bool = False,
    ) -> None:
        self.head, self.rows = (function, rows, work, in_place), rows
        self.integers, self.numbers, self.flops, self.held = integers, numbers, flops, held


class Program:
    """Instructions that are run for one group of members after another.

    An instruction, and its output, is known by its position.
    """

    __slots__ = ("_flops", "_held", "_numbers", "words")

    def __init__(self) -> None:
        self.words: list[int] = []
        self._numbers: list[float] = []
        self._held: list[object] = []
        self._flops = 0

    def add(self, operation: Operation, inputs: Sequence[int]) -> int:
        """Append ``operation``, and return its position."""
        words, integers, numbers = self.words, operation.integers, self._numbers
        position = len(words)
        words += operation.head
        words += (len(inputs), len(integers), len(numbers), -1, 0, 0, 0, *inputs, *integers)
        numbers += operation.numbers
        self._flops += operation.flops
        self._held.append(operation)
        return position

    def close_loop(self, start: int, test: Operation, inputs: Sequence[int]) -> None:
        """Append ``test``, which may change its inputs, and go back to ``start`` while it asks."""
        self.words[self.add(test, inputs) + _LOOP] = start

    def read(self, block: Block) -> int:
        """Append the copying of an array, whose rows are contiguous, into lanes."""
        position, (members, rows) = len(self.words), block.shape
        self.words += (
            function("replay.c", "read_array"), rows, 0, 0, 0, 3, 0, -1, 0, 0, 0,
            rows, address(block), block.strides[0] >> 3 if members > 1 else 0,
        )  # fmt: skip
        self._held.append(block)
        return position

    def write(self, position: int, block: Block) -> None:
        """Append the copying of an output into such an array."""
        self.words += (
            function("replay.c", "write_array"), 0, 0, 0, 1, 3, 0, -1, 0, 0, 0,
            position, block.shape[1], address(block), block.strides[0] >> 3,
        )  # fmt: skip
        self._held.append(block)

    def find(self, room: Block, rows: int) -> int:
        """Return a position for the output that an earlier program has kept in ``room``."""
        position = len(self.words)
        self.words += (0, rows, 0, 0, 0, 0, 0, -1, _aligned(room), 0, 0)
        self._held.append(room)
        return position

    def keep(self, position: int, members: int, rows: int) -> Block:
        """Return the room in which an output will outlast this program, in lanes."""
        room = np.empty(-(-members // GROUP) * GROUP * rows + LANES)
        self.words[position + _HOME] = _aligned(room)
        return room

    def run(self, members: int) -> None:
        """Run all instructions."""
        words, numbers = array("l", self.words), array("d", self._numbers)
        (start, length), first = words.buffer_info(), numbers.buffer_info()[0]
        while needed := _machine()(members, length, scratch.room, start, first, scratch.address):
            scratch(needed // (8 * LANES) + 1)
        PETSc.Log.logFlops(self._flops * members)


def _aligned(room: Block) -> int:
    return -(-address(room) // 64) * 64


def with_contiguous_rows(block: Block) -> Block:
    """Return a block of real numbers that `Program.read` can take: ``block`` itself if it can."""
    block = np.asarray(block)
    if block.dtype != float:
        return block.astype(float, order="C", casting="same_kind")
    return block if block.strides[1] == 8 else np.ascontiguousarray(block)


def run_now(operation: Operation, members: int, inputs: Sequence[Block]) -> Block:
    """Return the output of one operation on arrays. An input may have one member for all."""
    program, out, positions = Program(), np.empty((members, operation.rows)), []
    for block in inputs:
        if len(block) not in (1, members):
            raise ValueError(f"a block has {len(block)} members, and another {members}")
        positions.append(program.read(with_contiguous_rows(block)))
    program.write(program.add(operation, positions), out)
    program.run(members)
    return out
