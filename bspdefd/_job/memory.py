"""Refusing a run that cannot fit in memory, before it allocates."""

from __future__ import annotations

from mpi4py import MPI

from bspdefd._blocks.ranks.capacity import factor_fits, installed, whole_factor_bytes
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._blocks.ranks.team import Team
from bspdefd._errors import ProblemError


def size(count: float) -> str:
    """Return a number of bytes in words."""
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def factor_bytes(rows: Rows) -> float:
    """Return about what a rank holds of one sparse factor. All spatial ranks must ask."""
    return whole_factor_bytes(rows) / (1 if factor_fits(rows) else rows.comm.size)


def require_fits(team: Team, per_rank: float, advice: str) -> None:
    """Raise on every rank if the ranks of some machine need more than it has."""
    names = team.everyone.allgather(MPI.Get_processor_name())
    sharing, available = names.count(MPI.Get_processor_name()), installed()
    with team.together():
        if sharing * per_rank > available:
            raise ProblemError(
                f"this run needs about {size(sharing * per_rank)} of memory on a machine that has "
                f"{size(available)}. {advice}"
            )
