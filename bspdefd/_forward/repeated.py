"""A one-step scheme's step for a small block, from a record: its Python would cost far more."""

from __future__ import annotations

from collections.abc import Hashable

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.draft import Draft, NeedsNumbers
from bspdefd._blocks.replay.recording import drafting
from bspdefd._blocks.replay.template import Template, new_input
from bspdefd._forward.loads import Blocks
from bspdefd._forward.operations import Operations
from bspdefd._generate.forward import ForwardProgram


class Repeater:
    """Repeats a ``program`` whose step depends on its number only through the time of its load."""

    def __init__(self, program: ForwardProgram, op: Operations) -> None:
        self._program, self._op = program, op
        self._last: Hashable = None
        self._template: Template | None = None
        self._tried = False

    def step(self, n: int, u: Block, dW: Blocks | None) -> Block | None:
        """Return u after step ``n``, if that is like the last one and can be recorded."""
        t, t_next, dt = self._op.times(n)
        key = (dt, self._op.linear.state(t_next), dW is None)
        if key != self._last:
            self._last, self._template, self._tried = key, None, False
        elif not self._tried:
            self._tried, self._template = True, self._drafted(n, u, dW)
        if self._template is None:
            return None
        self._op.loads.prepare(t, dt)
        outputs = self._template(len(u), [u, *(dW or ())])
        return None if outputs is None else outputs[0]

    def _drafted(self, n: int, u: Block, dW: Blocks | None) -> Template | None:
        draft, (t, _, dt) = Draft(), self._op.times(n)
        try:
            with drafting(draft):
                start, *noise = (new_input(draft, block.shape[1:]) for block in (u, *(dW or ())))
                state = self._program.step(self._op, n, {"u": start}, dW and noise)
                self._op.loads.prepare(t, dt)
                return Template(draft, [state["u"]])
        except NeedsNumbers:
            return None
