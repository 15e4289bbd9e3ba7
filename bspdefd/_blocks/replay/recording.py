"""How a step gets onto a tape and off it, and how the runtime's operations join in."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block, address
from bspdefd._blocks.kernels.operation import Operation, function, run_now
from bspdefd._blocks.replay.deferred import Deferred, is_recorded, on_tape
from bspdefd._blocks.replay.draft import Draft, NeedsNumbers
from bspdefd._blocks.replay.standin import made
from bspdefd._blocks.replay.tape import Tape

# A block with more slots, such as a history, is of no use to the tape.
_MOST_SLOTS = 8


class _Tapes(threading.local):
    """A thread's tapes, one for each number of members, and that of the step under way."""

    def __init__(self) -> None:
        self.all: WeakValueDictionary[int, Tape] = WeakValueDictionary()
        self.current: Tape | None = None

    def of(self, members: int) -> Tape:
        tape = self.all.get(members)
        if tape is None:
            tape = self.all[members] = Tape(members)
        return tape


_tapes = _Tapes()


class Recording:
    """Within this context, a step of ``members`` is recorded, if that is ``wanted``.

    It is on the fast path, when one spatial rank has all rows: no operation then communicates.
    """

    def __init__(self, members: int, wanted: bool) -> None:
        self._tape = _tapes.of(members) if wanted and members else None

    def __enter__(self) -> None:
        self._outer, _tapes.current = _tapes.current, self._tape

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        _tapes.current = self._outer
        if self._tape is None:
            return
        if kind is None or issubclass(kind, Exception):
            self._tape.replay()  # after an error too: a check on the tape may know its cause
        else:
            _tapes.all.pop(self._tape.members, None)


@contextmanager
def drafting(draft: Draft) -> Iterator[None]:
    """Within this context, an operation on arrays raises `NeedsNumbers`."""
    outer, _tapes.current = _tapes.current, draft
    try:
        yield
    finally:
        _tapes.current = outer


def _refuse_in_a_draft() -> None:
    if type(_tapes.current) is Draft:
        raise NeedsNumbers


def deferred(block: Block) -> Block:
    """Return ``block`` on the tape of the step under way, if there is one.

    Until the step ends, the array must not be changed by any other name.
    """
    tape = _tapes.current
    if tape is None or is_recorded(block):
        return block
    _refuse_in_a_draft()
    block = made(block)
    if type(block) is not np.ndarray or block.dtype != float or not block.size:
        return block
    if block.ndim != 2 and (block.ndim != 3 or block.shape[1] > _MOST_SLOTS):
        return block
    tape = tape if len(block) == tape.members else _tapes.of(len(block))
    return cast(Block, Deferred.given(tape, block))


def deferred_all(blocks: Mapping[str, Block]) -> dict[str, Block]:
    """Return each of ``blocks`` `deferred`."""
    return {name: deferred(block) for name, block in blocks.items()}


def computed(*blocks: Block) -> list[Block]:
    """Return ``blocks`` as arrays, with one replay for all."""
    stores = [
        block.store for block in cast(Sequence[object], blocks) if isinstance(block, Deferred)
    ]
    for store in stores:
        store.request()
    for store in stores:
        store.tape.replay()
    return [made(block) for block in blocks]


def computed_all(blocks: Mapping[str, Block]) -> dict[str, Block]:
    """Return each of ``blocks`` `computed`."""
    return dict(zip(blocks, computed(*blocks.values()), strict=True))


def kept_in_lanes(blocks: Mapping[str, Block]) -> None:
    """Have the next replay finish ``blocks``, which then wait in lanes for whatever needs them."""
    for block in blocks.values():
        if is_recorded(block):
            block.values()


def largest_of_components(block: Deferred, component: NDArray[np.intp], width: int) -> Block:
    """Return the largest magnitude in each member's rows of each ``component``, still recorded."""
    tape, values = block.store.tape, block.values()
    integers = (block.store.rows, len(values), width, address(component))
    measure = Operation(function("replay.c", "largest_in_lanes"), width, integers, held=component)
    return cast(Block, Deferred.of(tape, tape.record(measure, values)))


def unless_finite(block: Block, complain: Callable[[Block], None]) -> bool:
    """Have the block's next replay ``complain`` of its members' sizes, unless all are finite.

    Return False, and do nothing, unless the block is recorded.
    """
    if not is_recorded(block):
        return False
    tape = block.store.tape
    if isinstance(tape, Draft):
        tape.demand_finite(block.values())
    else:
        sizes = _measured(block)
        tape.after_replay(lambda: None if sizes.max() < np.inf else complain(sizes))
    return True


def largest_in(block: Deferred) -> Block:
    """Return the largest magnitude in each member. The block itself stays in lanes."""
    sizes = _measured(block)
    block.store.tape.replay()
    return sizes


def _measured(block: Deferred) -> Block:
    tape, values = block.store.tape, block.values()
    sizes, measure = np.empty(tape.members), function("replay.c", "largest_into_array")
    integers = (block.store.rows, len(values), address(sizes))
    tape.run(Operation(measure, 0, integers, held=sizes), values)
    return sizes


def zeros_beside(block: Block, rows: int) -> Block:
    """Return zeros for the members of ``block``, on its tape if it has one."""
    if not (is_recorded(block) and rows):
        return np.zeros((len(block), rows))
    tape, zeros = block.store.tape, Operation(function("replay.c", "zeros"), rows, (rows,))
    return cast(Block, Deferred.of(tape, tape.record(zeros, ())))


def is_recording(members: int) -> bool:
    """Return whether a step of so many members is being recorded."""
    return (tape := _tapes.current) is not None and tape.members == members


def drawn(operation: Operation, members: int) -> Block | None:
    """Return the output of an operation without inputs, if a step of ``members`` is recorded."""
    tape = _tapes.current
    if tape is None or tape.members != members or not operation.rows:
        return None
    return cast(Block, Deferred.of(tape, tape.record(operation, ())))


def on_members(operation: Operation, block: Block, rows: int) -> Block:
    """Return the output of an operation whose one input has ``rows``, along its last axis."""
    if block.shape[-1] != rows:
        raise ValueError(f"a block has {block.shape[-1]} rows where {rows} are needed")
    if is_recorded(block) and operation.rows:
        return cast(Block, block.through(operation))
    _refuse_in_a_draft()
    array = np.asarray(block)
    if array.ndim == 2:
        return run_now(operation, len(array), (array,))
    members = array.reshape(int(np.prod(array.shape[:-1])), rows)
    return run_now(operation, len(members), (members,)).reshape(*array.shape[:-1], operation.rows)


def on_blocks(operation: Operation, blocks: Sequence[Block], inputs: Sequence[Block]) -> Block:
    """Return the output of an operation whose ``inputs`` are some of these ``blocks``."""
    members = len(blocks[0])
    for block in blocks:
        if is_recorded(block) and len(block) == members and operation.rows:
            tape = block.store.tape
            found = [on_tape(tape, x, (members, x.shape[-1])) for x in inputs]
            values = [x.value() for x in found if x is not None]
            if len(values) == len(inputs):
                return cast(Block, Deferred.of(tape, tape.record(operation, values)))
            break
    _refuse_in_a_draft()
    return run_now(operation, members, inputs)
