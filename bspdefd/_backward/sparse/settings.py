"""When the ξ-grid is sparse, what it cannot be combined with, and how far it may grow."""

from __future__ import annotations

import math

from bspdefd._backward.grid.lattice import COVERED, XiGrid
from bspdefd._backward.problem import BackwardStatement
from bspdefd._backward.sparse.adaptation import Budget
from bspdefd._backward.sparse.space import Space
from bspdefd._blocks.kernels.native import Block
from bspdefd._errors import ProblemError

FEWEST_MOTIONS = 4
_SPARSE = "a sparse ξ-grid, which four or more Brownian motions or diffusions get"
# These do not depend on the machine, so neither does a result. A node costs more with more motions.
_USUAL_NODES, _TRIAL_NODES, _MOST_NODES, _PLAIN_MOTIONS = 30_000, 60_000, 150_000, 10
_USUAL_VALUES, _FEW_NODES = 2 * 10**7, 3_000


def is_sparse(xi: XiGrid | None, problem: BackwardStatement, starts: object) -> bool:
    """Return whether the grid is to be sparse. Raise if that kind cannot do what is asked."""
    xi, many = xi or XiGrid(), problem.noise_dim >= FEWEST_MOTIONS
    if xi.sparse is False and many:
        raise ProblemError(
            f"a dense ξ-grid has up to three axes, not {problem.noise_dim}: leave out sparse=False"
        )
    if not (many or xi.sparse):
        if xi.nodes is not None:
            raise ProblemError("the ξ-grid's nodes limit a sparse one only: add sparse=True")
        return False
    if (xi.spacing, xi.width, xi.radius) != (None, None, None):
        raise ProblemError(f"{_SPARSE}, has no spacing, width or radius: give tolerance or nodes")
    if starts is not None:
        raise ProblemError(f"starts cannot be combined with {_SPARSE}: solve once for each start")
    return True


def require_near(paths: Block, times: Block, space: Space) -> None:
    """Raise if a history's path goes where the polynomials of a sparse grid mean nothing."""
    for t, w in zip(times, paths.swapaxes(0, 1), strict=True) if len(paths) else ():
        if not space.within(t, w, COVERED).all():
            raise ProblemError(
                f"at t = {t:g} a path of the history is outside what a sparse ξ-grid covers, which "
                f"is {COVERED:g} standard deviations on each axis, or {COVERED:g} sqrt(t) for W"
            )


def budget_of(xi: XiGrid, tolerance: float, motions: int, unknowns: int) -> Budget:
    """Return how many nodes may be spent."""
    if xi.nodes is not None:
        return Budget(tolerance, xi.nodes, xi.nodes, xi.nodes)
    share = min(_PLAIN_MOTIONS / motions, 1.0)
    most = max(round(_MOST_NODES * share), _TRIAL_NODES)
    usual = min(_USUAL_NODES * math.sqrt(share), max(_USUAL_VALUES / unknowns, _FEW_NODES))
    return Budget(tolerance, most if xi.tolerance else int(usual), _TRIAL_NODES, most)
