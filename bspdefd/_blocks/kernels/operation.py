"""Operations on groups of members in lanes, and the programs that replay.c runs them in."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Sequence
from functools import cache
from struct import pack
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import LANES, Block, address, library, scratch

GROUP = 2 * LANES
"""The most members in a group."""
# Which words of an ``instruction`` are its count of inputs, its numbers, its loop and its home; and
# how many it has before the inputs.
_INPUTS, _NUMBERS, _LOOP, _HOME, _HEAD = 5, 7, 8, 9, 12


def address_in(compiled: ctypes.CDLL, name: str) -> int:
    """Return the address of a library's ``OPERATION``."""
    return ctypes.cast(getattr(compiled, name), ctypes.c_void_p).value or 0


@cache
def function(file: str, name: str) -> int:
    """Return the address of an ``OPERATION`` in one of the package's own C files."""
    return address_in(library(file), name)


@cache
def _machine(name: str, integers: int) -> Callable[..., int]:
    run = getattr(library("replay.c"), name)
    run.argtypes, run.restype = [ctypes.c_long] * integers + [ctypes.c_void_p] * 3, ctypes.c_long
    return run


class Operation:
    """A call of the ``OPERATION`` at ``function``, whose output has these ``rows``.

    It needs ``work`` lanes of its own, and keeps ``held``, which its integers point into, alive.
    Whatever it points to must not change, as it may run later. If it can work ``in_place``, its
    output may be its first input. If it has copied data, ``renew`` gives it for their later values.
    """

    __slots__ = ("head", "held", "integers", "numbers", "renew", "rows")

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
        renew: Callable[[], Operation] | None = None,
    ) -> None:
        self.head, self.rows = (function, rows, work, in_place, int(flops)), rows
        self.integers, self.numbers, self.held, self.renew = integers, numbers, held, renew


class Program:
    """Instructions that are run for one group of members after another.

    An instruction, and its output, is known by its position.
    """

    __slots__ = ("arrays", "numbers", "operations", "words")

    def __init__(self) -> None:
        self.words: list[int] = []
        self.numbers: list[float] = []
        self.operations: list[tuple[int, Operation]] = []
        self.arrays: list[tuple[int, int, Block]] = []
        """What it reads and writes, each after its instruction and the word with its address."""

    def add(self, operation: Operation, inputs: Sequence[int]) -> int:
        """Append ``operation``, and return its position."""
        words, integers, numbers = self.words, operation.integers, self.numbers
        position = len(words)
        words += operation.head
        words += (len(inputs), len(integers), len(numbers), -1, 0, 0, 0, *inputs, *integers)
        numbers += operation.numbers
        self.operations.append((position, operation))
        return position

    def close_loop(self, start: int, test: Operation, inputs: Sequence[int]) -> None:
        """Append ``test``, which may change its inputs, and go back to ``start`` while it asks."""
        self.words[self.add(test, inputs) + _LOOP] = start

    def read(self, block: Block) -> int:
        """Append the copying of an array, whose rows are contiguous, into lanes."""
        position, (members, rows) = len(self.words), block.shape
        self.words += (
            function("replay.c", "read_array"), rows, 0, 0, 0, 0, 3, 0, -1, 0, 0, 0,
            rows, address(block), block.strides[0] >> 3 if members > 1 else 0,
        )  # fmt: skip
        self.arrays.append((position, len(self.words) - 2, block))
        return position

    def write(self, position: int, block: Block) -> None:
        """Append the copying of an output into such an array."""
        start = len(self.words)
        self.words += (
            function("replay.c", "write_array"), 0, 0, 0, 0, 1, 3, 0, -1, 0, 0, 0,
            position, block.shape[1], address(block), block.strides[0] >> 3,
        )  # fmt: skip
        self.arrays.append((start, len(self.words) - 2, block))

    def find(self, room: Block, rows: int) -> int:
        """Return a position for the output that an earlier program has kept in ``room``."""
        position = len(self.words)
        self.words += (0, rows, 0, 0, 0, 0, 0, 0, -1, _aligned(room), 0, 0)
        self.arrays.append((position, position + _HOME, room))
        return position

    def keep(self, position: int, members: int, rows: int) -> Block:
        """Return the room in which an output will outlast this program, in lanes."""
        room = np.empty(-(-members // GROUP) * GROUP * rows + LANES)
        self.words[position + _HOME] = _aligned(room)
        return room

    def run(self, members: int) -> None:
        """Run all instructions."""
        _run(array("l", self.words), array("d", self.numbers), members)


class InPieces(ABC):
    """A block of this ``shape``, whose rows are spread over several arrays."""

    shape: tuple[int, ...]

    @abstractmethod
    def table(self, slot: int) -> NDArray[np.int64]:
        """Return the address, the stride and the rows of each piece of one of its vectors."""

    @abstractmethod
    def fill(self, block: Block) -> None:
        """Copy an array into it."""

    @abstractmethod
    def joined(self) -> Block:
        """Return a copy that is one array."""


class StoredProgram:
    """A program that is run again and again, on other arrays in the place of these ``arrays``."""

    def __init__(self, program: Program, arrays: Sequence[Block]) -> None:
        self._words, self._numbers = array("l", program.words), array("d", program.numbers)
        self._held = program.operations
        self._renewed = [(at, each, each.renew) for at, each in self._held if each.renew]
        # Each copying has its function and stride too, as one of pieces replaces those.
        words = program.words
        self._places = [
            (at, word, k, address(part) - address(whole), words[at], words[word + 1])
            for at, word, part in program.arrays
            for k, whole in enumerate(arrays)
            if np.may_share_memory(part, whole)
        ]

    def is_current(self) -> bool:
        """Return whether the operations have the numbers that they would be given now."""
        return all(renew().numbers == each.numbers for _, each, renew in self._renewed)

    def run(self, members: int, arrays: Sequence[Block | InPieces]) -> None:
        """Run it on C-ordered ``arrays``, and on the present values of its operations' data."""
        words, renewed, tables = self._words, [], []
        for at, word, k, offset, copying, stride in self._places:
            if type(block := arrays[k]) is np.ndarray:
                words[at], words[word + 1] = copying, stride
                words[word] = MPI.Get_address(block) + offset
                continue
            tables.append(cast(InPieces, block).table(offset // (8 * block.shape[-1])))
            name = "write_pieces" if words[at + _INPUTS] else "read_pieces"
            words[at] = function("exchange.c", name)
            words[word], words[word + 1] = address(tables[-1]), len(tables[-1])
        for at, earlier, renew in self._renewed:
            renewed.append(now := renew())
            first = words[at + _NUMBERS]
            self._numbers[first : first + len(now.numbers)] = array("d", now.numbers)
            if now.integers is not earlier.integers:
                first = at + _HEAD + words[at + _INPUTS]
                words[first : first + len(now.integers)] = array("l", now.integers)
        _run(words, self._numbers, members)


def _run(words: array[int], numbers: array[float], members: int) -> None:
    (start, length), first = words.buffer_info(), numbers.buffer_info()[0]
    run = _machine("replay", 3)
    while _lacks_room(run(members, length, scratch.room, start, first, scratch.address)):
        pass


def _lacks_room(answer: int) -> bool:
    """Make the room that the machine asks for, or else count the flops that it has done."""
    if answer > 0:
        scratch(answer // (8 * LANES) + 1)
    else:
        PETSc.Log.logFlops(-answer)
    return answer > 0


def _aligned(room: Block) -> int:
    return -(-address(room) // 64) * 64


def with_contiguous_rows(block: Block) -> Block:
    """Return a block of real numbers that `Program.read` can take: ``block`` itself if it can."""
    block = np.asarray(block)
    if block.dtype.char != "d":
        return block.astype(float, order="C", casting="same_kind")
    return block if block.strides[1] == 8 else np.ascontiguousarray(block)


def run_now(operation: Operation, members: int, inputs: Sequence[Block]) -> Block:
    """Return the output of one operation on arrays. An input may have one member for all."""
    integers, numbers = operation.integers, operation.numbers
    out = np.empty((members, operation.rows))
    words = [*operation.head, len(inputs), len(integers), *integers]
    inputs = [with_contiguous_rows(block) for block in inputs]
    for block in inputs:
        count, rows = block.shape
        if count != members and count != 1:
            raise ValueError(f"a block has {count} members, and another {members}")
        words += (rows, address(block), block.strides[0] >> 3 if count > 1 else 0)
    words += (operation.rows, MPI.Get_address(out), operation.rows)
    request, factors = pack(f"{len(words)}l", *words), pack(f"{len(numbers)}d", *numbers)
    run = _machine("replay_one", 2)
    while _lacks_room(run(members, scratch.room, request, factors, scratch.address)):
        pass
    return out
