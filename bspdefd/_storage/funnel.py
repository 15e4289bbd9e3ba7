"""Bringing blocks to the one rank that writes, so that a failed write leaves none waiting."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py.util import pkl5
from numpy.typing import NDArray

from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import StorageError

_TAG = 7212
_CHUNK = 2**22


class Writer:
    """Runs file operations on the first rank. After a failure, skips them until `check`."""

    def __init__(self, team: Team, description: str) -> None:
        self._team, self._description = team, description
        self._failure: Exception | None = None

    def do(self, action: Callable[..., Any], *arguments: Any, always: bool = False) -> None:
        """Run ``action`` on the first rank; ``always`` runs it even after a failure."""
        if self._team.everyone.rank == 0 and (always or self._failure is None):
            try:
                action(*arguments)
            except Exception as error:
                self._failure = self._failure or error

    def check(self) -> None:
        """Raise on every rank if an operation has failed."""
        failure, self._failure = self._failure, None
        with self._team.together():
            if isinstance(failure, StorageError):
                raise failure
            if failure is not None:
                raise StorageError(f"cannot write {self._description}: {failure}") from failure

    def funnel(
        self,
        team: Team,
        labels: NDArray[np.intp],
        block: Block,
        write: Callable[[NDArray[np.intp], Block], None],
    ) -> None:
        """Call ``write(labels, members)`` for all members' blocks, a piece at a time.

        The pieces have all rows of ``team``, in the order of their `Numbering`.
        """
        # These communicators send objects of any size.
        rows, comm, members = team.rows, *map(pkl5.Intracomm, (team.rows.comm, team.members))
        numbers = comm.gather(rows.numbering.rows)
        size = max(1, _CHUNK // (rows.total * int(np.prod(block.shape[1:-1]))))
        for first in range(0, len(block), size):
            parts = (
                comm.gather(block[first : first + size])
                if comm.size > 1
                else [block[first : first + size]]
            )
            if comm.rank == 0:
                whole = np.empty((*parts[0].shape[:-1], rows.total))
                for own, part in zip(numbers, parts, strict=True):
                    whole[..., own] = part
                piece = (labels[first : first + size], whole)
                if team.rank == 0:
                    self.do(write, *piece)
                else:
                    members.send(piece, 0, _TAG)
        if comm.rank == 0 and team.rank > 0:
            members.send(None, 0, _TAG)
        elif comm.rank == 0:
            for member in range(1, team.size):
                while (piece := members.recv(source=member, tag=_TAG)) is not None:
                    self.do(write, *piece)
