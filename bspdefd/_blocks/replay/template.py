"""A function of blocks that is recorded once, and then run on any number of members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.operation import StoredProgram
from bspdefd._blocks.replay.deferred import Deferred, is_recorded
from bspdefd._blocks.replay.draft import Draft, NeedsNumbers
from bspdefd._blocks.replay.tape import Value


def new_input(draft: Draft, shape: Sequence[int]) -> Block:
    """Return the draft's next input, whose axes after the first have this ``shape``."""
    if not all(shape) or len(shape) > 2:
        raise NeedsNumbers
    draft.inputs.append(np.empty((draft.members, *shape)))
    block = Deferred.given(draft, draft.inputs[-1])
    block.store.given = None
    return cast(Block, block)


class Template:
    """Makes the ``outputs`` of a draft from its inputs.

    Its kernels read their Constants and Functions at each run. All else stays as it was drafted.
    """

    def __init__(self, draft: Draft, outputs: Sequence[Block]) -> None:
        self._unmet, self._given = draft.unmet, [array.shape[1:] for array in draft.inputs]
        # An output is an input that is passed on, or else has this shape.
        self._outputs: list[int | tuple[int, ...]] = []
        written = []
        for block in outputs:
            if not is_recorded(block) or block.store.tape is not draft:
                raise NeedsNumbers
            values = block.values()
            same = [
                k for k, x in enumerate(draft.inputs) if values[0].array is x and block.ndim == 2
            ]
            self._outputs.append(same[0] if same else block.shape[1:])
            if not same:
                written.append(np.empty(block.shape))
                by_slot = written[-1].reshape(draft.members, len(values), -1).swapaxes(0, 1)
                for value, array in zip(values, by_slot, strict=True):
                    draft.write(value, array)
        self._program = StoredProgram(draft.program, [*draft.inputs, *written])
        if not self._program.is_current():
            raise NeedsNumbers  # its kernels were to see different values of one Constant

    @PETSc.Log.EventDecorator("bspdefd.replay")
    def __call__(self, members: int, inputs: Sequence[Block]) -> list[Block] | None:
        """Return the outputs, or None if one of the draft's demands is not met."""
        arrays = [np.ascontiguousarray(block, dtype=float) for block in inputs]
        if [array.shape for array in arrays] != [(members, *shape) for shape in self._given]:
            raise ValueError("these blocks are not of the shapes that were drafted")
        outputs = []
        for each in self._outputs:
            if isinstance(each, tuple):
                arrays.append(np.empty((members, *each)))
            outputs.append(arrays[-1 if isinstance(each, tuple) else each])
        self._unmet[0] = 0
        self._program.run(members, arrays)
        return None if self._unmet[0] else outputs


class Passage:
    """Records anew, on the tape of other blocks, what a draft has made of its ``inputs``.

    Unlike a `Template` it leaves the ``output`` in lanes. The draft must have no loop or demand.
    """

    def __init__(self, draft: Draft, inputs: Sequence[Value], output: Block) -> None:
        if not is_recorded(output) or output.store.tape is not draft or output.ndim != 2:
            raise NeedsNumbers
        result, self._rows = output.value(), [value.rows for value in inputs]
        place = {value: k for k, value in enumerate([*inputs, *(x for _, _, x in draft.calls)])}
        if len(draft.calls) < len(draft.program.operations):
            raise NeedsNumbers
        try:
            self._calls = [(each, [place[x] for x in given]) for each, given, _ in draft.calls]
            self._result = place[result]
        except KeyError:
            raise NeedsNumbers from None
        if any(each.renew and each.renew().numbers != each.numbers for each, _ in self._calls):
            raise NeedsNumbers  # its kernels were to see different values of one Constant

    def __call__(self, inputs: Sequence[Block]) -> Block | None:
        """Return the output; or None, unless all ``inputs`` are recorded on one tape."""
        blocks = [block for block in inputs if is_recorded(block)]
        if len(blocks) < len(inputs) or len({block.store.tape for block in blocks}) > 1:
            return None
        tape, values = blocks[0].store.tape, [x for block in blocks for x in block.values()]
        if [value.rows for value in values] != self._rows:
            raise ValueError("these blocks are not of the shapes that were drafted")
        for each, given in self._calls:
            values.append(
                tape.record(each.renew() if each.renew else each, [values[k] for k in given])
            )
        return cast(Block, Deferred.of(tape, values[self._result]))
