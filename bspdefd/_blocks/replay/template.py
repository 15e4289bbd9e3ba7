"""A function of blocks that is recorded once, and then run on any number of members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.kernels.operation import InPieces, StoredProgram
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
        self.shapes = [block.shape[1:] for block in outputs]
        """The outputs' axes after the first."""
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

    def __call__(self, members: int, inputs: Sequence[Block | InPieces]) -> list[Block] | None:
        """Return the outputs, or None if one of the draft's demands is not met."""
        given = self._checked(members, inputs)
        outputs, written = [], []
        for each in self._outputs:
            if isinstance(each, tuple):
                written.append(np.empty((members, *each)))
            block = written[-1] if isinstance(each, tuple) else given[each]
            outputs.append(block if isinstance(block, np.ndarray) else block.joined())
        return outputs if self._run(members, [*given, *written]) else None

    def into(self, outputs: Sequence[InPieces], inputs: Sequence[Block]) -> bool:
        """Fill ``outputs``, which have the `shapes`. Return whether the demands are met."""
        members, written = outputs[0].shape[0], []
        if [block.shape for block in outputs] != [(members, *shape) for shape in self.shapes]:
            raise ValueError("these outputs are not of the shapes that were drafted")
        for each, block in zip(self._outputs, outputs, strict=True):
            if isinstance(each, tuple):
                written.append(block)
            else:
                block.fill(inputs[each])
        return self._run(members, [*self._checked(members, inputs), *written])

    def _checked(self, members: int, inputs: Sequence[Block | InPieces]) -> list[Block | InPieces]:
        if [block.shape for block in inputs] != [(members, *shape) for shape in self._given]:
            raise ValueError("these blocks are not of the shapes that were drafted")
        return [
            x if isinstance(x, InPieces) else np.ascontiguousarray(x, dtype=float) for x in inputs
        ]

    @PETSc.Log.EventDecorator("bspdefd.replay")
    def _run(self, members: int, blocks: Sequence[Block | InPieces]) -> bool:
        self._unmet[0] = 0
        self._program.run(members, blocks)
        return not self._unmet[0]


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
