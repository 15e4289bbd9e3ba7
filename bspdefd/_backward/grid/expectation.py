"""Conditional expectations from one time level to an earlier one, with their halo exchange."""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from bspdefd._backward.grid.nodes import Box, Nodes, count
from bspdefd._backward.grid.stencil import folded, needed, stencils
from bspdefd._blocks.kernels.native import Block, NativeCsr, address, routine
from bspdefd._blocks.ranks.team import Team

_TAG = 7211


def _overlap(a: Box, b: Box) -> Box:
    return tuple(
        range(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)
    )


def _within(inner: Box, outer: Box) -> tuple[slice, ...]:
    return tuple(
        slice(i.start - o.start, i.stop - o.start) for i, o in zip(inner, outer, strict=True)
    )


class LatticeTransition:
    """One lattice's matrices, and the boxes that this member sends and receives."""

    def __init__(
        self, source: Nodes, target: Nodes, lattice: int, dt: float, steps: int, rank: int
    ) -> None:
        settings, extent = source.lattices[lattice], source.extents[lattice]
        mean, moment = stencils(dt / settings.spacing**2, settings.radius, steps)
        owned, targets = source.boxes[lattice], target.boxes[lattice]
        wanted = [
            tuple(needed(axis if count(box) else range(0), len(mean) // 2, extent) for axis in box)
            for box in targets
        ]
        self.owned, self.wanted = owned[rank], wanted[rank]
        sends = [(member, _overlap(self.owned, box)) for member, box in enumerate(wanted)]
        receives = [(member, _overlap(box, self.wanted)) for member, box in enumerate(owned)]
        self.sends = [(m, box) for m, box in sends if m != rank and count(box)]
        self.receives = [(m, box) for m, box in receives if count(box)]
        axes = targets[rank] if count(targets[rank]) else ()
        self.means = [NativeCsr(folded(mean, axis, extent)) for axis in axes]
        self.moments = [NativeCsr(folded(moment * settings.spacing, axis, extent)) for axis in axes]


class Transition:
    """Takes expectations over ``steps`` of ``dt``, from the nodes ``source`` to ``target``."""

    def __init__(self, team: Team, source: Nodes, target: Nodes, dt: float, steps: int) -> None:
        self.team, self.source, self.target = team, source, target
        self.parts = [
            LatticeTransition(source, target, lattice, dt, steps, team.rank)
            for lattice in range(len(source.lattices))
        ]

    def E(self, block: Block) -> Block:
        """Return E[block]."""
        return self.gather(block).E()

    def E_dW(self, block: Block) -> Block:
        """Return E[block dW]."""
        return self.gather(block).E_dW()

    @PETSc.Log.EventDecorator("bspdefd.halo")
    def gather(self, block: Block) -> Neighbourhood:
        """Return the part of a source level's field that this member's target nodes need."""
        team, comm = self.team, self.team.members
        if team.size == 1:
            boxes = [
                self.source.view(block, lattice)[_within(part.wanted, part.owned)]
                for lattice, part in enumerate(self.parts)
            ]
            return Neighbourhood(self, boxes)
        shared = team.to_shared(block)
        boxes, requests, buffers, arrivals = [], [], [], []
        for lattice, part in enumerate(self.parts):
            owned = self.source.view(shared, lattice)
            boxes.append(np.empty((*map(len, part.wanted), *shared.shape[1:])))
            for member, box in part.sends:
                buffers.append(np.ascontiguousarray(owned[_within(box, part.owned)]))
                requests.append(comm.Isend(buffers[-1], member, _TAG))
            for member, box in part.receives:
                place = boxes[-1][_within(box, part.wanted)]
                if member == team.rank:
                    place[...] = owned[_within(box, part.owned)]
                    continue
                landing = place if place.flags.c_contiguous else np.empty(place.shape)
                requests.append(comm.Irecv(landing, member, _TAG))
                if landing is not place:
                    arrivals.append((place, landing))
        MPI.Request.Waitall(requests)
        for place, landing in arrivals:
            place[...] = landing
        return Neighbourhood(self, [team.from_shared(box) for box in boxes])


class Neighbourhood:
    """A later field at all the nodes that this member's expectations reach."""

    def __init__(self, transition: Transition, boxes: list[Block]) -> None:
        self._transition = transition
        self._boxes = [np.ascontiguousarray(box) for box in boxes]
        self._members, self._dimension = transition.target.w.shape
        self._field_shape = boxes[0].shape[self._dimension :]

    def E(self) -> Block:
        """Return E[field]."""
        return self._apply(None)

    def E_dW(self) -> Block:
        """Return E[field dW], whose second axis is that of the Brownian motions."""
        if self._dimension == 1:
            return self._apply(0)[:, None]
        return np.stack([self._apply(axis) for axis in range(self._dimension)], axis=1)

    @PETSc.Log.EventDecorator("bspdefd.expectation")
    def _apply(self, weighted_axis: int | None) -> Block:
        out = np.empty((self._members, *self._field_shape))
        for lattice, (part, values) in enumerate(
            zip(self._transition.parts, self._boxes, strict=True)
        ):
            for axis, mean in enumerate(part.means):
                matrix = part.moments[axis] if axis == weighted_axis else mean
                before, after = values.shape[:axis], values.shape[axis + 1 :]
                if axis == self._dimension - 1:
                    result = self._transition.target.view(out, lattice)
                else:
                    result = np.empty((*before, matrix.shape[0], *after))
                routine("combine")(
                    math.prod(before), *matrix.shape, math.prod(after),
                    matrix.address, address(values), address(result),
                )  # fmt: skip
                PETSc.Log.logFlops(matrix.flops * math.prod(before + after))
                values = result
        return out
