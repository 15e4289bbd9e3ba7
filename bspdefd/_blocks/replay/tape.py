"""The record of operations on the blocks of some members, and its replay."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence

from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.operation import Operation, Program


class Value:
    """A block that never changes. It outlasts a replay only if something still refers to it.

    It is in ``array``; or in lanes, in ``room``; or else an output that ``program`` will make.
    """

    __slots__ = ("__weakref__", "array", "position", "program", "room", "rows")

    def __init__(self, rows: int, array: Block | None = None) -> None:
        self.rows, self.array = rows, array
        self.room: Block | None = None
        self.program: object = None
        self.position = 0


class Tape:
    """Records operations on blocks of ``members``, until a result is needed."""

    def __init__(self, members: int) -> None:
        self.members = members
        self._begin()

    def _begin(self) -> None:
        # Values know their program by a mere token, so that they do not keep its inputs alive.
        self._program, self._token = Program(), object()
        self._outputs: list[weakref.ref[Value]] = []
        self._after: list[Callable[[], None]] = []

    def _position(self, value: Value) -> int:
        if value.program is not self._token:
            if value.array is not None:
                value.position = self._program.read(value.array)
            elif value.room is not None:
                value.position = self._program.find(value.room, value.rows)
            else:
                raise RuntimeError("this block belongs to a step that was interrupted")
            value.program = self._token
        return value.position

    def record(self, operation: Operation, inputs: Sequence[Value]) -> Value:
        """Return the output of ``operation``."""
        value = Value(operation.rows)
        value.position = self._program.add(operation, [self._position(x) for x in inputs])
        value.program = self._token
        self._outputs.append(weakref.ref(value))
        return value

    def run(self, operation: Operation, inputs: Sequence[Value]) -> None:
        """Record an operation that has no output in lanes."""
        self._program.add(operation, [self._position(x) for x in inputs])

    def write(self, value: Value, array: Block) -> None:
        """Have the next replay copy ``value`` into ``array``."""
        self._program.write(self._position(value), array)

    def open_loop(self) -> tuple[object, int]:
        """Return the start of a loop, for `close_loop`."""
        return self._token, len(self._program.words)

    def close_loop(self, start: tuple[object, int], test: Operation, of: Sequence[Value]) -> bool:
        """Go back to ``start`` while ``test``, which may change its inputs, asks for that.

        Return False, and record nothing, if a part of the loop has had to be replayed already.
        """
        if start[0] is self._token:
            self._program.close_loop(start[1], test, [self._position(x) for x in of])
        return start[0] is self._token

    def after_replay(self, action: Callable[[], None]) -> None:
        """Have ``action`` called when what is recorded has run, before any of it is used."""
        self._after.append(action)

    @PETSc.Log.EventDecorator("bspdefd.replay")
    def replay(self) -> None:
        """Run all that is recorded."""
        program, after = self._program, self._after
        if not program.words:
            return
        wanted = [value for output in self._outputs if (value := output()) is not None]
        self._begin()
        rooms = [program.keep(value.position, self.members, value.rows) for value in wanted]
        program.run(self.members)
        for value, room in zip(wanted, rooms, strict=True):
            value.room = room
        for action in after:
            action()
