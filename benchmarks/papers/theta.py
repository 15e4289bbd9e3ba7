"""Tables 1 to 4 of Sun, Zhao and Zhao (2024), at the default ξ settings."""

from typing import Any

import firedrake as fd
from bspdefd.problems import logistic_front, sine_wave
from bspdefd.schemes import theta_set1, theta_set2, theta_set3, theta_set4

import bspdefd as bs
from benchmarks.papers import theta_published as published
from benchmarks.papers.table import Table

SETS = {1: theta_set1.scheme, 2: theta_set2.scheme, 3: theta_set3.scheme, 4: theta_set4.scheme}


def in_time(number: int, values: Any, problem: Any, ensemble: Any) -> bool:
    """Print a table of errors by parameter set and steps."""
    table = Table(f"θ-scheme, Table {number}: convergence in time", "set, steps", published.KEYS)
    for which, rows in values.items():
        for steps, printed in rows.items():
            errors = bs.solve(problem, SETS[which], steps, ensemble=ensemble).errors()
            corrected = published.CORRECTED.get((number, which, steps))
            table.row(f"Θ{which}, {steps}", errors, printed, corrected)
    return table.close()


def in_space(number: int, values: Any, example: Any, ensemble: Any) -> bool:
    """Print a table of errors by degree and cells, for the third set with dt = 1e-4."""
    table = Table(f"θ-scheme, Table {number}: convergence in space", "space, 1/h", published.KEYS)
    for degree, rows in values.items():
        for cells, printed in rows.items():
            problem = example.problem(cells=cells, degree=degree, comm=ensemble.comm, T=0.1)
            errors = bs.solve(problem, SETS[3], steps=1000, ensemble=ensemble).errors()
            corrected = published.CORRECTED.get((number, degree, cells))
            table.row(f"P{degree}, {cells}", errors, printed, corrected)
    return table.close()


def main() -> bool:
    """Print the four tables."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    held = [
        in_time(1, published.TABLE_1, sine_wave.problem(comm=ensemble.comm), ensemble),
        in_space(2, published.TABLE_2, sine_wave, ensemble),
        in_time(3, published.TABLE_3, logistic_front.problem(comm=ensemble.comm), ensemble),
        in_space(4, published.TABLE_4, logistic_front, ensemble),
    ]
    return all(held)
