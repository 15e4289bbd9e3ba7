"""A one-step scheme's step from a record, which spares its Python."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import cast

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.deferred import Deferred
from bspdefd._blocks.replay.draft import Draft, NeedsNumbers
from bspdefd._blocks.replay.recording import deferred, drafting, is_recording
from bspdefd._blocks.replay.template import Passage, Template, new_input
from bspdefd._forward.loads import Blocks
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram


class Repeater:
    """Repeats a ``program`` whose step depends on its number only through the time of its load."""

    def __init__(self, program: ForwardProgram, op: Operations) -> None:
        self._program, self._op = program, op
        self._last: Hashable = None
        self._template: Template | None = None
        self._passage: Passage | None = None
        self._tried = False

    def step(self, n: int, u: Block, dW: Blocks | None) -> Block | None:
        """Return u after step ``n``, if that is like the last one and can be recorded.

        While a step is being recorded, this one joins it. Else it is run at once.
        """
        t, t_next, dt = self._op.times(n)
        key, inputs = (dt, self._op.linear.state(t_next), dW is None), [u, *(dW or ())]
        if key != self._last:
            self._last, self._template, self._passage, self._tried = key, None, None, False
        elif not self._tried:
            self._tried = True
            with suppress(NeedsNumbers):
                self._draft(n, u, dW)
        if self._template is None or self._passage is None:
            return None
        self._op.loads.prepare(t, dt)
        if is_recording(len(u)):
            return self._passage(list(map(deferred, inputs)))
        outputs = self._template(len(u), inputs)
        return None if outputs is None else outputs[0]

    def _draft(self, n: int, u: Block, dW: Blocks | None) -> None:
        draft, (t, _, dt) = Draft(), self._op.times(n)
        with drafting(draft):
            start, *noise = (new_input(draft, block.shape[1:]) for block in (u, *(dW or ())))
            inputs = [x for block in (start, *noise) for x in cast(Deferred, block).values()]
            u = self._program.step(self._op, n, {"u": start}, dW and noise)["u"]
            self._op.loads.prepare(t, dt)
            self._passage, self._template = Passage(draft, inputs, u), Template(draft, [u])
