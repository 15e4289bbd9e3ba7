"""A step that is like the one before it is run from a record, without its Python.

On a small mesh that Python costs more than the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Nodes
from bspdefd._backward.grid.transition import (
    Expectation,
    Term,
    Transition,
    cuts_for,
    expectations,
    uncollected,
)
from bspdefd._backward.steps.operations import Level, Operations
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import Cut
from bspdefd._blocks.ranks.team import Team
from bspdefd._blocks.replay.deferred import is_recorded
from bspdefd._blocks.replay.draft import Draft, NeedsNumbers
from bspdefd._blocks.replay.recording import drafting
from bspdefd._blocks.replay.template import Template, new_input

Step = Callable[..., dict[str, Block]]
Later = Mapping[int, Level]
Expected = Sequence[Block | Cut]


class _Drafting(Operations):
    """Operations on drafts: one for each later level, and one for what follows the expectations."""

    def draft(self, step: Step, t: float, dt: float, later: Later, names: Sequence[str]) -> _Record:
        """Return the record of ``step``, which reads the fields of these ``names``."""
        self._before, self._after = {j: Draft() for j in later}, Draft()
        self._sums: Sequence[Expectation] = ()
        self._w = self._at_nodes = new_input(self._after, self._w.shape[1:])
        drafted = {
            j: replace(
                level,
                fields={k: new_input(self._before[j], level.fields[k].shape[1:]) for k in names},
            )
            for j, level in later.items()
        }
        with drafting(self._after):
            fields = step(self, t, dt, drafted)
            self.require_finite({name: fields[name] for name in ("z", "y")}, t)
            self._of.set_time(t)
            return _Record(self._before, self._sums, self._after, fields, names, self)

    def expectations(self, *sums: Expectation) -> Block | tuple[Block, ...]:
        """Note the sums, and return inputs in their place."""
        if self._sums or self._failure is not None:
            raise NeedsNumbers
        self._sums = sums
        firsts = [each.terms[0] for each in sums]
        values = [new_input(self._after, (*x.shape, x.block.shape[-1])) for x in firsts]
        return values[0] if len(sums) == 1 else tuple(values)


class _Record:
    """A step in three parts: from the later fields to some blocks, their expectations, the rest."""

    def __init__(
        self,
        before: Mapping[int, Draft],
        sums: Sequence[Expectation],
        after: Draft,
        fields: Mapping[str, Block],
        names: Sequence[str],
        op: Operations,
    ) -> None:
        self._read, self._made, self.solver = names, list(fields), op.solver
        blocks: dict[int, dict[int, Block]] = {j: {} for j in before}

        def noted(term: Term) -> tuple[float, int, int, bool]:
            tape = term.block.store.tape if is_recorded(term.block) else None
            for j, draft in before.items():
                if tape is draft:
                    blocks[j].setdefault(id(term.block), term.block)
                    return term.factor, j, list(blocks[j]).index(id(term.block)), term.weighted
            raise NeedsNumbers

        self._sums = [list(map(noted, each.terms)) for each in sums]
        self._before = {j: Template(before[j], list(blocks[j].values())) for j in before}
        self._after = Template(after, list(fields.values()))

    def expected(self, later: Later, transitions: Mapping[int, Transition]) -> Expected:
        """Return the values of the step's expectations. All members must ask, or take the step."""
        over = {j: transitions[level.position] for j, level in later.items()}
        team = next(iter(over.values())).team
        inputs = {j: [level.fields[k] for k in self._read] for j, level in later.items()}
        if team.size > 1 and team.has_shared_rows:
            blocks = self._in_messages(inputs, over, team)
        else:
            blocks = {j: self._before[j](len(later[j].nodes.w), inputs[j]) for j in later}

        def term(factor: float, j: int, k: int, weighted: bool) -> Term:
            # The transition is asked, as that of a diffusion takes z by matrices of its own.
            (asked,) = (over[j].E_dW if weighted else over[j].E)(blocks[j][k]).terms
            return Term(factor, *asked[1:])

        sums = [Expectation(tuple([term(*x) for x in each])) for each in self._sums]
        return uncollected(sums) if team.has_shared_rows else expectations(*sums)

    def _in_messages(
        self, inputs: Mapping[int, Sequence[Block]], over: Mapping[int, Transition], team: Team
    ) -> dict[int, Any]:
        """Return each level's blocks, which the kernels write straight into the messages."""
        # In the order of the terms, as on a member that takes this step without a record.
        order = list(dict.fromkeys((j, k) for each in self._sums for _, j, k, _ in each))
        wanted = [(over[j].sources, self._before[j].shapes[k]) for j, k in order]
        cuts = dict(zip(order, cuts_for(team, wanted), strict=True))
        blocks = {j: [cuts[j, k] for k in range(len(x.shapes))] for j, x in self._before.items()}
        for j, template in self._before.items():
            is_met = not blocks[j] or template.into(blocks[j], inputs[j])
            assert is_met
        return blocks

    def finish(self, w: Block, expected: Expected) -> dict[str, Block] | None:
        """Return the new fields; None if some are not finite, or the iteration needs help."""
        fields = self._after(len(w), [w, *expected])
        return None if fields is None else dict(zip(self._made, fields, strict=True))


class Repeater:
    """Takes the steps of a sweep, which read the later fields that are ``carried``."""

    def __init__(self, of: Discretisation, carried: Sequence[str], tolerance: float) -> None:
        self._of, self._carried, self._tolerance = of, carried, tolerance
        linear = of.linear
        # These look at numbers, or at the time, outside the kernels.
        unusual = (of.obstacle, of.constraint, of.inflow, of.balance)
        changing = linear.by_member or linear.varies_in_time or linear.is_singular
        self._may_repeat = of.fast and of.rows.comm.size == 1 and not (changing or any(unusual))
        self._last: Hashable = None
        self._record: _Record | None = None
        self._tried = False

    def take(
        self,
        step: Step,
        t: float,
        dt: float,
        later: Later,
        nodes: Nodes,
        transitions: Mapping[int, Transition],
        wanted: bool,
    ) -> tuple[dict[str, Block], object]:
        """Return the new level's fields, and the solver that gave y."""
        given, expected = (self._of, nodes, transitions, self._tolerance, wanted), None
        if self._is_like_the_last(step, t, dt, nodes) and not self._tried:
            self._tried = True
            try:
                self._record = _Drafting(*given).draft(step, t, dt, later, self._carried)
            except NeedsNumbers:
                self._record = None
        if self._record is not None:
            values = self._record.expected(later, transitions)
            self._of.set_time(t)
            if (fields := self._record.finish(nodes.w, values)) is not None:
                return fields, self._record.solver
            self._record, expected = None, [x.joined() if isinstance(x, Cut) else x for x in values]
        op = Operations(*given)
        return op.take(step, t, dt, later, expected), op.solver

    def _is_like_the_last(self, step: Step, t: float, dt: float, nodes: Nodes) -> bool:
        of, key = self._of, None
        if self._may_repeat and nodes.motions is None:
            key = (step, dt, of.linear.state(t), of.reaction and of.reaction.state())
        if key is None or key != self._last:
            self._last, self._record, self._tried = key, None, False
            return False
        return True
