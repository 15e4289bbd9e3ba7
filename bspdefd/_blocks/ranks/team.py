"""The ensemble members that share a solve: what they send each other, and how they fail."""

from __future__ import annotations

import copy
import hashlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util import pkl5

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.messages import add_up
from bspdefd._blocks.ranks.rows import RowExchange, Rows, as_members
from bspdefd._blocks.ranks.slabs import Slabs
from bspdefd._errors import ProblemError, SchemeError, SolveError, StorageError
from bspdefd._forms.spaces import Space, mesh_of

_OWN_ERRORS = {
    error.__name__: error for error in (ProblemError, SchemeError, SolveError, StorageError)
}


_DUPLICATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
# Seconds that a rank which has failed waits for the others of its ensemble member.
_PATIENCE = 20


def _private(comm: MPI.Comm) -> MPI.Comm:
    """Return our own duplicate of ``comm``, on which no other message can be mistaken for ours."""
    if comm.size > 1 and comm.Get_attr(_DUPLICATE) is None:
        comm.Set_attr(_DUPLICATE, comm.Dup())
    return comm.Get_attr(_DUPLICATE) if comm.size > 1 else comm


@cache
def _make_the_exit_collective() -> None:
    """Keep PETSc's world communicator, and its list of garbage, on every rank to the end.

    PetscFinalize starts a collective clean-up on just those ranks that still have that list. Which
    do depends on when each collected its objects, so a job could hang after its last line.
    """
    PETSc.IS().createStride(0, comm=MPI.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(MPI.COMM_WORLD)


def _meet(spatial: MPI.Comm, error: Exception | None) -> None:
    """Wait for the spatial ranks. If they are stuck waiting for one that failed, end the job."""
    request = spatial.Ibarrier()
    if error is None:
        request.Wait()
        return
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            print(
                f"bspdefd: error on rank {MPI.COMM_WORLD.rank}: {error}",
                file=sys.stderr,
                flush=True,
            )
            MPI.COMM_WORLD.Abort(1)
        time.sleep(0.001)


class Team:
    """This rank's place in ``ensemble``; without one, the mesh's ranks form the only member.

    Members may have partitioned or numbered the mesh differently. So blocks travel between them in
    the rows of member 0: see `to_shared`.
    """

    def __init__(self, space: Space, ensemble: fd.Ensemble | None) -> None:
        mesh_comm = mesh_of(space).comm
        if ensemble is not None and not isinstance(ensemble, fd.Ensemble):
            raise ProblemError(f"ensemble must be a firedrake.Ensemble, not {ensemble!r}")
        self._ensemble = ensemble  # its communicators are freed with it
        self.everyone = _private(mesh_comm if ensemble is None else ensemble.global_comm)
        if self.everyone.size == MPI.COMM_WORLD.size > 1:
            _make_the_exit_collective()
        self.members = _private(MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm)
        self.rank: int = self.members.rank
        self.size: int = self.members.size
        spatial = mesh_comm if ensemble is None else ensemble.comm
        self._spatial = _private(spatial)
        with self.together():
            if MPI.Comm.Compare(mesh_comm, spatial) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ProblemError(
                    "the mesh is not on the ensemble's spatial communicator: "
                    "build it with comm=ensemble.comm"
                )
        self.rows = Rows(space)
        self._shared = _SharedRows(self, self.rows)

    def __str__(self) -> str:
        return f"{self.size} ensemble member(s) of {self.rows.comm.size} spatial rank(s) each"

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
        if self._spatial.size > 1:
            _meet(self._spatial, error)
        first = self.everyone.size if error is None else self.everyone.rank
        if self.everyone.size > 1:
            first = self.everyone.allreduce(first, op=MPI.MIN)
        if first == self.everyone.size:
            return
        own = (name for name, kind in _OWN_ERRORS.items() if isinstance(error, kind))
        kind, message = self.everyone.bcast((next(own, type(error).__name__), str(error)), first)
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

    @property
    def has_shared_rows(self) -> bool:
        """Whether this member's rows are those of member 0."""
        return self._shared.forth is None

    def to_shared(self, block: Block) -> Block:
        """Return ``block`` in the rows of member 0. All spatial ranks must call this."""
        return _reorder(self._shared.forth, block)

    def from_shared(self, block: Block) -> Block:
        """Return ``block``, given in the rows of member 0, in this member's rows."""
        return _reorder(self._shared.back, block)

    def on(self, rows: Rows) -> Team:
        """Return this team for blocks that have other ``rows``."""
        team = copy.copy(self)
        team.rows, team._shared = rows, _SharedRows(self, rows)
        return team

    def sum(self, block: Block) -> Block:
        """Return the sum of the members' blocks, on every member."""
        if self.size == 1:
            return block
        total = np.array(self.to_shared(block), order="C")
        add_up(self.members, total)
        return self.from_shared(total)

    def largest(self, block: Block) -> float:
        """Return the largest magnitude in any member's block, on every rank."""
        return self.everyone.allreduce(float(np.abs(block).max(initial=0.0)), op=MPI.MAX)


class _SharedRows:
    """The exchanges between this member's rows and those of member 0; None if they are the same."""

    def __init__(self, team: Team, rows: Rows) -> None:
        self.forth: RowExchange | None = None
        self.back: RowExchange | None = None
        if team.size == 1:
            return
        comm, own = rows.comm, rows.numbering
        points, numbers = pkl5.Intracomm(team.members).bcast((own.slab_of_points, own.rows))
        same = own.has_slab(points) and comm.allreduce(len(numbers)) == rows.total
        with team.together():
            if not same:
                raise ProblemError("the ensemble members do not all have the same mesh and space")
        if not comm.allreduce(np.array_equal(numbers, own.rows), op=MPI.LAND):
            theirs, start = Slabs(comm, numbers, rows.total), comm.scan(len(numbers)) - len(numbers)
            own_row = theirs.get(own.of_rows.put(rows.start + np.arange(rows.size)))
            shared_row = own.of_rows.get(theirs.put(start + np.arange(len(numbers))))
            self.forth = RowExchange(comm, rows.size, own_row)
            self.back = RowExchange(comm, len(numbers), shared_row)


def _reorder(exchange: RowExchange | None, block: Block) -> Block:
    if exchange is None:
        return block
    fetched = exchange.fetch(as_members(block))
    return fetched.reshape(*block.shape[:-1], fetched.shape[-1])
