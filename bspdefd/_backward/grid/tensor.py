"""A ξ-grid that is the product of its axes, and the one beside it that checks it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np

from bspdefd._backward.grid.axes import BrownianAxis, HermiteAxis
from bspdefd._backward.grid.base import Grid, Nodes
from bspdefd._backward.grid.cubature import Cubature, Rough
from bspdefd._backward.grid.generator import StateAxis, StateTransition
from bspdefd._backward.grid.lattice import Lattice
from bspdefd._backward.grid.transition import Axis, Transition
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.exchange import share
from bspdefd._blocks.ranks.team import Team

LatticeAxis = BrownianAxis | StateAxis
Value = TypeVar("Value")
_KEPT = 16


@dataclass(frozen=True, eq=False)
class Design:
    """The axes that were made for the ``lattice``, and those of the ``check``, if there is one.

    The terminal value is integrated along the ``rough`` axes. ``unseen`` is the relative error of
    sampling the other data, which two grids could share. A ``witness`` only checks another.
    """

    lattice: Lattice
    axes: Sequence[LatticeAxis]
    check: Sequence[LatticeAxis] | Sequence[HermiteAxis] = ()
    rough: Sequence[int] = ()
    unseen: float = 0.0
    witness: bool = False

    @property
    def is_checked_cheaply(self) -> bool:
        """Whether the check is on Gauss-Hermite nodes."""
        return bool(self.check) and isinstance(self.check[0], HermiteAxis)

    def counts(self, t: float) -> list[int]:
        """Return the numbers of nodes at time ``t``: the answer's, and any check's."""
        return [math.prod(x.count(t) for x in axes) for axes in (self.axes, self.check) if axes]

    def describe(self) -> dict[str, Any]:
        """Return it as JSON."""
        return {
            "lattice": asdict(self.lattice),
            "axes": [axis.describe() for axis in self.axes],
            "check": [axis.describe() for axis in self.check],
            "rough": list(self.rough),
            "unseen": self.unseen,
            "witness": self.witness,
        }


class TensorGrid(Grid):
    """The nodes of a ``design``. The check's are further members of the same blocks.

    ``rough`` gives what the cubature needs, for the axes that it is to integrate along.
    """

    def __init__(
        self, design: Design, team: Team, T: float, rough: Callable[[Sequence[int]], Rough]
    ) -> None:
        self.design, self._team, self._T, self._rough = design, team, T, rough
        self._groups = [axes for axes in (design.axes, design.check) if axes]
        self._all = [axis for axes in self._groups for axis in axes]
        self._varies = any(axis.varies_in_time for axis in self._all)
        self._nodes: dict[Hashable, Nodes] = {}
        self._transitions: dict[Hashable, Transition] = {}
        self._steps: dict[Any, Axis] = {}
        self._latest: tuple[int, ...] = ()

    def describe(self) -> dict[str, Any]:
        """Return the design as JSON."""
        return self.design.describe()

    def size(self, t: float) -> int:
        """Return the number of nodes that all members have at time ``t``."""
        return sum(self.design.counts(t))

    def _stages(self, t: float) -> tuple[int, ...]:
        return tuple(axis.stage(t) for axis in self._all)

    def _own(self, t: float) -> slice:
        return share(self.size(t), self._team.rank, self._team.size)

    def nodes(self, t: float) -> Nodes:
        """Return the nodes at time ``t``: the same object, for as long as they stay the same."""

        def make() -> Nodes:
            grids = [
                np.meshgrid(*(x.points(t) for x in axes), indexing="ij") for axes in self._groups
            ]
            w = np.concatenate([np.stack(grid, axis=-1).reshape(-1, len(grid)) for grid in grids])
            return Nodes(w[self._own(t)].copy(), np.arange(len(w))[self._own(t)])

        return _kept(self._nodes, self._stages(t), make, 2)

    def transition(self, t: float, later: float, dt: float, steps: int) -> Transition:
        """Return what takes expectations from the time ``later``, ``steps`` of ``dt`` on."""

        def step(axis: LatticeAxis | HermiteAxis) -> Axis:
            key = (axis, axis.stage(t), axis.stage(later), dt, steps, t * axis.varies_in_time)
            most = _KEPT * len(self._all)
            return _kept(self._steps, key, lambda: axis.step(t, later, dt, steps), most)

        def make() -> Transition:
            kind: Any = StateTransition if isinstance(self._all[0], StateAxis) else Transition
            return kind(self._team, [list(map(step, axes)) for axes in self._groups])

        stages = self._stages(t)
        if stages != self._latest:
            # A sweep does not come back to wider nodes, and a fine lattice's matrices are large.
            self._transitions.clear()
            self._steps = {k: x for k, x in self._steps.items() if k[1] == k[0].stage(t)}
            self._latest = stages
        key = (stages, self._stages(later), dt, steps, t * self._varies)
        return _kept(self._transitions, key, make, _KEPT)

    def share_at(self, t: float, block: Block, w: Block, linear: bool = False) -> Block:
        """Return this member's share of a field at ``w``: the answer's, and the check's."""
        radius = 0 if linear else None
        along = [
            [axis.weights(t, x, radius) for axis, x in zip(axes, w, strict=True)]
            for axes in self._groups
        ]
        return np.array([self.share_of(t, block, each, k) for k, each in enumerate(along)])

    def share_of(self, t: float, block: Block, along: Sequence[Block], group: int = 0) -> Block:
        """Return this member's share of the sum with these weights ``along`` each axis."""
        weights, own = reduce(np.multiply.outer, along).ravel(), self._own(t)
        used = np.flatnonzero(weights)
        places = used + sum(self.design.counts(t)[:group])
        mine = (own.start <= places) & (places < own.stop)
        return np.tensordot(weights[used[mine]], np.asarray(block)[places[mine] - own.start], 1)

    def terminal(self) -> tuple[Block, Block] | None:
        """Return the integrated terminal value, and its differences for z, if it is rough."""
        if not self.design.rough:
            return None
        rough, own, ys, zs = self._rough(self.design.rough), self._own(self._T), [], []
        first, size = 0, self._team.rows.size
        # Rough data never have the cheap check.
        groups = cast(list[Sequence[LatticeAxis]], self._groups)
        for axes, count in zip(groups, self.design.counts(self._T), strict=True):
            mine = slice(max(own.start - first, 0), max(own.stop - first, 0))
            y, first = Cubature(rough, axes, self._team).values(), first + count
            ys.append(y.reshape(count, size)[mine])
            slopes = (
                np.moveaxis(np.tensordot(axis.z_of_y(self._T), y, (1, k)), 0, k)
                for k, axis in enumerate(axes)
            )
            zs.append(np.stack([z.reshape(count, size)[mine] for z in slopes], axis=1))
        return np.concatenate(ys), np.concatenate(zs)


def _kept(
    known: dict[Hashable, Value], key: Hashable, make: Callable[[], Value], most: int
) -> Value:
    """Return the value for ``key``, and keep the ``most`` that were made last."""
    if key not in known:
        if len(known) >= most:
            del known[next(iter(known))]
        known[key] = make()
    return known[key]
