"""Finding what goes wrong in a step, and saying at which node."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bspdefd._backward.discretisation import Discretisation
from bspdefd._backward.grid.base import Nodes
from bspdefd._blocks.algebra.member_operator import MemberError
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.replay.recording import unless_finite
from bspdefd._errors import SolveError

IN_A_STEP = (
    "Try more steps. If w is far from the start, check that the data are defined and of moderate "
    "size there"
)
IN_THE_DATA = (
    "The data must be finite for every w that the ξ-grid covers: guard them with conditional or "
    "max_value"
)
_NARROW = (
    ", or narrow the ξ-grid with xi=XiGrid(width=..., spacing=...): it reaches width sqrt(t) from "
    "the start, and up to 20 spacings further"
)


def shown(w: Block) -> str:
    """Return a node as messages have it."""
    return f"w = [{', '.join(f'{value:.4g}' for value in w)}]"


class Checks:
    """Those of one level's ``nodes``."""

    def __init__(self, of: Discretisation, nodes: Nodes) -> None:
        self._of, self._nodes = of, nodes

    def nearest(self, among: NDArray[np.bool_]) -> int:
        """Return the one of these nodes that is nearest to the start."""
        distances = np.abs(self._nodes.w - self._of.problem.start).sum(axis=1)
        return int(np.argmin(np.where(among, distances, np.inf)))

    def at(self, t: float, member: int) -> str:
        """Return the words for a time and a node."""
        return f"at t = {t:g}, {shown(self._nodes.w[member])}"

    def failure(self, what: str, t: float, member: int, advice: str) -> SolveError:
        """Return the error for ``what`` has happened at a node."""
        narrow = _NARROW if self._nodes.motions is None else ""  # a sparse grid has no width
        return SolveError(f"{what} {self.at(t, member)}. {advice}{narrow}.")

    def finite(self, block: Block, name: str, t: float, advice: str = IN_THE_DATA) -> Block:
        """Return ``block``, and raise, at the latest when it is computed, unless it is finite."""

        def complain(sizes: Block) -> None:
            member = self.nearest(~np.isfinite(sizes))
            raise self.failure(f"{name} is NaN or infinite", t, member, advice)

        if not unless_finite(block, complain):
            sizes = self._of.rows.largest(block)
            if not np.isfinite(sizes).all():
                complain(sizes)
        return block


def located(error: SolveError, w: Block) -> SolveError:
    """Return ``error`` with the node whose matrix it is about, if it is about one."""
    if not isinstance(error, MemberError):
        return error
    return SolveError(
        f"{str(error).rstrip('.')}. That is at {shown(w[error.member])}, and the operator must be "
        "usable at every node of the ξ-grid: guard its coefficients with conditional or max_value, "
        "or give the state bounds"
    )
