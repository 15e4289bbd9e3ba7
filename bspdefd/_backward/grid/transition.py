"""Conditional expectations from one time level to an earlier one, for any matrices in ξ.

A level's nodes are those of one or more tensor grids, one grid after another, each in C order. An
ensemble member holds its `share` of that list. One exchange gives it some rows of all nodes
instead, so that expectations are local, and another takes their values back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from bspdefd._blocks.kernels.native import (
    LANES,
    Block,
    NativeCsr,
    Struct,
    address,
    routine,
    scratch,
)
from bspdefd._blocks.ranks.exchange import Cut, Exchange, Parcel, deal
from bspdefd._blocks.ranks.team import Team

# As in tensor.c: the rows of a panel, and the words of a band before those of its panels.
_PANEL, _HEAD = 4, 5
# Between two axes a strip of each node's numbers is kept: so many at least, or so many in all.
_STRIP, _ROOM = 48, 2**14


class _Band:
    """A matrix as the ``band`` of tensor.c."""

    def __init__(self, matrix: Block | scipy.sparse.sparray) -> None:
        targets, sources = matrix.shape
        source: tuple[int | None, int | None]
        if isinstance(matrix, np.ndarray):
            given = np.ascontiguousarray(matrix, dtype=float)
            source = (address(given), None)
        else:
            sparse = NativeCsr(scipy.sparse.csr_array(matrix))
            source = (None, sparse.address)
        panels = -(-targets // _PANEL)
        self._words = np.empty(_HEAD + 2 * panels, dtype=np.int64)
        self.address = address(self._words)
        routine("make_band")(targets, sources, *source, self.address, None)
        width, self.entries = self._words[2:4].tolist()
        self._values = np.zeros(panels * width * _PANEL)
        routine("make_band")(targets, sources, *source, self.address, address(self._values))


class Axis:
    """The matrices of E and of E[. dW] along one axis, targets by sources. No moment means 0."""

    def __init__(
        self, mean: Block | scipy.sparse.sparray, moment: Block | scipy.sparse.sparray | None
    ) -> None:
        if moment is not None and moment.shape != mean.shape:
            raise ValueError(f"a mean of shape {mean.shape} has a moment of shape {moment.shape}")
        self.mean, self.moment = mean, moment
        self.targets, self.sources = map(int, mean.shape)
        self._bands = _Band(mean), None if moment is None else _Band(moment)
        self.addresses = tuple(0 if band is None else band.address for band in self._bands)
        self.entries = self._bands[0].entries


class Transition:
    """Takes each grid of a later level to the same grid of an earlier one.

    ``grids[g][a]`` is axis a of grid g, or None if that has one node which does not move.
    """

    def __init__(self, team: Team, grids: Sequence[Sequence[Axis | None]]) -> None:
        self.team, self.dimension, self._axes = team, len(grids[0]), grids
        sources, targets, self._between, self._flops = [0], [0], 0, 0
        addresses = np.zeros((len(grids), self.dimension, 2), dtype=np.int64)
        for g, grid in enumerate(grids):
            before, after, most, products = 1, 1, 1, 0
            moving = [(a, axis) for a, axis in enumerate(grid) if axis is not None]
            for a, axis in moving:
                addresses[g, a] = axis.addresses
                products = products * axis.sources + after * axis.entries
                before, after = before * axis.sources, after * axis.targets
                most *= max(axis.sources, axis.targets)
            sources.append(sources[-1] + before)
            targets.append(targets[-1] + after)
            self._between = max(self._between, most * (len(moving) > 1))
            self._flops += 2 * products
        self.sources, self.targets = sources[-1], targets[-1]
        self._grids = Struct(np.array(sources), np.array(targets), addresses)

    def E(self, block: Block) -> Expectation:
        """Return E[block], for `expectations` to compute."""
        return Expectation((Term(1.0, self, block, False),))

    def E_dW(self, block: Block) -> Expectation:
        """Return E[block dW], whose second axis is that of the Brownian motions."""
        return Expectation((Term(1.0, self, block, True),))

    def apply(self, x: Block, out: Block, factor: float, weighted: bool, add: bool) -> None:
        """Set ``out`` to, or ``add`` to it, a multiple of an expectation of ``x`` at all nodes.

        Each node's numbers must be contiguous.
        """
        inner, times = math.prod(x.shape[1:]), self.dimension if weighted else 1
        if len(x) != self.sources or out.size != self.targets * times * inner:
            raise ValueError(
                f"{self.sources} nodes go to {self.targets}, not {len(x)} to {len(out)}"
            )
        room, number = max(self._between * min(inner, _STRIP), _ROOM), np.array(factor, dtype=float)
        routine("expect")(
            len(self._axes), self.dimension, room, inner, x.strides[0] >> 3, out.strides[0] >> 3,
            weighted, add, self._grids.address, address(number), address(x), address(out),
            scratch(2 * room // LANES + 1),
        )  # fmt: skip
        PETSc.Log.logFlops(self._flops * inner * times)


class Term(NamedTuple):
    """A ``factor`` times the expectation of ``block``, which may be ``weighted`` by dW."""

    factor: float
    over: Transition
    block: Block
    weighted: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of its value between the nodes and the rows."""
        return (self.over.dimension,) * self.weighted + self.block.shape[1:-1]


@dataclass(frozen=True)
class Expectation:
    """A linear combination of expectations that is yet to be computed."""

    terms: tuple[Term, ...]
    __array_ufunc__ = None  # so that NumPy's numbers leave a product to this class

    def __add__(self, other: Expectation) -> Expectation:
        return Expectation(self.terms + other.terms)

    def __mul__(self, factor: float) -> Expectation:
        return Expectation(tuple(Term(factor * term[0], *term[1:]) for term in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Expectation:
        return self * (1 / divisor)

    def __neg__(self) -> Expectation:
        return self * -1.0

    def __sub__(self, other: Expectation) -> Expectation:
        return self + -other


def expectations(*sums: Expectation) -> list[Block]:
    """Return the values at this member's nodes. All members must ask, also those without nodes."""
    team, values = sums[0].terms[0].over.team, uncollected(sums)
    return [team.from_shared(x.joined()) if isinstance(x, Cut) else x for x in values]


@PETSc.Log.EventDecorator("bspdefd.expectation")
def uncollected(sums: Sequence[Expectation]) -> Sequence[Block | Cut]:
    """Do the same, but leave what comes from other members as it has travelled.

    The terms' blocks may all be in the room that `cuts_for` has made for them.
    """
    terms = [term for each in sums for term in each.terms]
    team, nodes, rows = terms[0].over.team, terms[0].over.targets, terms[0].block.shape[-1]
    shapes = [each.terms[0].shape for each in sums]
    if team.size == 1:
        later = {id(t.block): np.ascontiguousarray(t.block, dtype=float) for t in terms}
        values = [np.empty((nodes, *shape, rows)) for shape in shapes]
        _evaluate(sums, later, values)
        return values
    sent = _sent(team, terms)
    back = Parcel(next(iter(sent.values())).parcel.exchange, deal(nodes, team.size), shapes)
    _evaluate(sums, {k: cut.thin for k, cut in sent.items()}, [cut.thin for cut in back.cuts()])
    del sent
    back.send(to_thin=False)
    return back.cuts()


def _evaluate(sums: Sequence[Expectation], later: dict[int, Block], values: list[Block]) -> None:
    for each, out in zip(sums, values, strict=True):
        for k, (factor, over, block, weighted) in enumerate(each.terms):
            over.apply(later[id(block)], out, factor, weighted, add=k > 0)


def cuts_for(team: Team, blocks: Sequence[tuple[int, tuple[int, ...]]]) -> list[Cut]:
    """Return room for ``blocks``, each given by its level's nodes and its axes after the first.

    Those of as many nodes travel together.
    """
    exchange, cuts = Exchange(team.members, deal(blocks[0][1][-1], team.size)), {}
    for nodes in {count for count, _ in blocks}:
        middles = [shape[:-1] for count, shape in blocks if count == nodes]
        cuts[nodes] = iter(Parcel(exchange, deal(nodes, team.size), middles).cuts())
    return [next(cuts[nodes]) for nodes, _ in blocks]


def _sent(team: Team, terms: list[Term]) -> dict[int, Cut]:
    """Give each member its rows of the terms' blocks, and return those by the blocks' identity."""
    distinct = {id(term.block): term for term in terms}
    cuts: list[Cut] = [term.block for term in distinct.values() if isinstance(term.block, Cut)]
    if not cuts:
        shared = [(t.over.sources, team.to_shared(np.asarray(t.block))) for t in distinct.values()]
        cuts = cuts_for(team, [(nodes, block.shape[1:]) for nodes, block in shared])
        for cut, (_, block) in zip(cuts, shared, strict=True):
            cut.fill(block)
    for parcel in dict.fromkeys(cut.parcel for cut in cuts):
        parcel.send(to_thin=True)
    return dict(zip(distinct, cuts, strict=True))
