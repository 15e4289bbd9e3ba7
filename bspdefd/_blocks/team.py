"""The ensemble members that share a solve: what they send each other, and how they fail."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from bspdefd._blocks.native import Block
from bspdefd._blocks.rows import RowExchange, Rows, as_members
from bspdefd._errors import ProblemError, SchemeError, SolveError

_OWN_ERRORS = {error.__name__: error for error in (ProblemError, SchemeError, SolveError)}


class Team:
    """This rank's place in ``ensemble``; without one, the mesh's ranks form the only member.

    Members may have partitioned or numbered the mesh differently. So blocks travel between them in
    the rows of member 0: see `to_shared`.
    """

    def __init__(self, space: Any, ensemble: Any) -> None:
        mesh_comm = space.mesh().comm
        if ensemble is not None and not isinstance(ensemble, fd.Ensemble):
            raise ProblemError(f"ensemble must be a firedrake.Ensemble, not {ensemble!r}")
        self._ensemble = ensemble  # its communicators are freed with it
        self.everyone = mesh_comm if ensemble is None else ensemble.global_comm
        self.members = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self.rank: int = self.members.rank
        self.size: int = self.members.size
        spatial = mesh_comm if ensemble is None else ensemble.comm
        with self.together():
            if MPI.Comm.Compare(mesh_comm, spatial) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ProblemError(
                    "the mesh is not on the ensemble's spatial communicator: "
                    "build it with comm=ensemble.comm"
                )
        self.rows = Rows(space)
        self.shared_size: int = self.members.bcast(self.rows.size)
        self._to_shared: RowExchange | None = None
        self._from_shared: RowExchange | None = None
        if self.size > 1:
            self._align()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the body raises on any.

        Nothing in the body that can fail on one member alone may come before a message to another.
        """
        error = None
        try:
            yield
        except Exception as raised:
            error = raised
        first = self.everyone.size if error is None else self.everyone.rank
        if self.everyone.size > 1:
            first = self.everyone.allreduce(first, op=MPI.MIN)
        if first == self.everyone.size:
            return
        kind, message = self.everyone.bcast((type(error).__name__, str(error)), root=first)
        if error is not None and str(error) == message:
            raise error
        if kind in _OWN_ERRORS:
            raise _OWN_ERRORS[kind](message)
        raise SolveError(f"{kind} on rank {first}: {message}")

    def require_same(self, **settings: object) -> None:
        """Raise unless every rank was given the same ``settings``; unequal ones would hang."""
        digests = {k: hashlib.sha256(repr(v).encode()).digest() for k, v in settings.items()}
        first = self.everyone.bcast(digests)
        with self.together():
            for name in digests:
                if first[name] != digests[name]:
                    raise ProblemError(f"the ranks were not all given the same {name}")

    def to_shared(self, block: Block) -> Block:
        """Return ``block`` in the rows of member 0. All spatial ranks must call this."""
        return _reorder(self._to_shared, block)

    def from_shared(self, block: Block) -> Block:
        """Return ``block``, given in the rows of member 0, in this member's rows."""
        return _reorder(self._from_shared, block)

    def sum(self, block: Block) -> Block:
        """Return the sum of the members' blocks, on every member."""
        if self.size == 1:
            return block
        total = np.array(self.to_shared(block), order="C")
        self.members.Allreduce(MPI.IN_PLACE, total)
        return self.from_shared(total)

    def largest(self, block: Block) -> float:
        """Return the largest magnitude in any member's block, on every rank."""
        return self.everyone.allreduce(float(np.abs(block).max(initial=0.0)), op=MPI.MAX)

    def _align(self) -> None:
        rows, comm = self.rows, self.rows.comm
        mine = _node_positions(rows.space)
        first = self.members.bcast(mine)
        tolerance = 1e-11 * comm.allreduce(np.abs(mine).max(initial=0.0), op=MPI.MAX)
        same = mine.shape == first.shape and np.allclose(mine, first, rtol=0, atol=tolerance)
        with self.together():
            if comm.allreduce(same, op=MPI.LAND):
                return
            all_mine, all_first = (np.vstack(comm.allgather(part)) for part in (mine, first))
            matched = all_mine.shape == all_first.shape
            if matched:
                distance, own_node = KDTree(all_mine).query(all_first)
                matched = distance.max() <= tolerance and len(set(own_node)) == len(own_node)
            if not matched:
                raise ProblemError("the ensemble members do not all have the same mesh and space")
            width = rows.space.block_size
            own_row = (own_node[:, None] * width + np.arange(width)).ravel()
            start = comm.exscan(self.shared_size) or 0
            shared_row = np.argsort(own_row)[rows.start : rows.start + rows.size]
            self._to_shared = RowExchange(
                comm, rows.size, own_row[start : start + self.shared_size]
            )
            self._from_shared = RowExchange(comm, self.shared_size, shared_row)


def _reorder(exchange: RowExchange | None, block: Block) -> Block:
    if exchange is None:
        return block
    fetched = exchange.fetch(as_members(block))
    return fetched.reshape(*block.shape[:-1], fetched.shape[-1])


def _node_positions(space: Any) -> Block:
    """Return a point for each owned node that does not depend on the partition.

    It is the mean, over the node's cells, of the node's position and of the cell's centre. That
    tells apart coincident nodes, and is the same from both sides of a periodic seam.
    """
    mesh = space.mesh()
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape else element
    x = fd.SpatialCoordinate(mesh)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    vectors = fd.VectorFunctionSpace(mesh, scalar)
    dimension = mesh.geometric_dimension
    sums = [
        fd.Function(vectors).interpolate(point, access=fd.INC).dat.data_ro.reshape(-1, dimension)
        for point in (x, centres, fd.Constant(np.ones(dimension)))
    ]
    return np.hstack([sums[0] / sums[2], sums[1] / sums[2]])
