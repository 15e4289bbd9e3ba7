"""Many Brownian motions: the sparse ξ-grid as it comes, with the trapezoid and 32 steps."""

import time

from bspdefd.problems import many_motions
from bspdefd.schemes.theta_set3 import scheme

import bspdefd as bs
from benchmarks.suite import say

SECONDS = 60


def case(motions: int, decay: float, target: float) -> bool:
    """Solve the logistic front, and return whether it is accurate and soon enough."""
    problem = many_motions.problem(motions=motions, decay=decay)
    started = time.process_time()
    solution = bs.solve(problem, scheme, 32)
    seconds, errors = time.process_time() - started, solution.errors()
    met = errors["y_L2"] < target and seconds < SECONDS
    say(
        f"{motions} {'decaying' if decay else 'equal'} motions: {solution.xi_grid.nodes:,} nodes, "
        f"{seconds:.1f} s, y_L2 {errors['y_L2']:.1e}, z_L2 {errors['z_L2']:.1e}, xi_error "
        f"{solution.xi_error:.1e}  (target {target:g} in {SECONDS} s: {'met' if met else 'MISSED'})"
    )
    return met


def main() -> bool:
    """Run ten equal motions, and twenty decaying ones."""
    met = [case(10, 0, 1e-3), case(20, 2, 1e-4)]
    return all(met)
