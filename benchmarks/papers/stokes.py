"""Tables 1 to 4 of Sun, Zhao and Zhao (2025), and the same with our divergence-free z."""

import math
from typing import Any

import firedrake as fd
from bspdefd.problems import cubic_flow, taylor_green
from bspdefd.schemes.euler import scheme

import bspdefd as bs
from benchmarks.papers import stokes_published as published
from benchmarks.papers.table import TOLERANCE, Table
from benchmarks.suite import say

VELOCITIES = ("u_L2", "u_H1", "z_L2", "z_H1")


def seminorm(errors: dict[str, float]) -> float:
    """Return the error of grad p, which a constant offset of the pressure does not change."""
    return math.sqrt(errors["p_H1"] ** 2 - errors["p_L2"] ** 2)


def table(number: int, example: Any, ensemble: Any) -> bool:
    """Print one table. The odd ones vary the steps at h = 1/128, the even ones h at dt = 1e-6."""
    in_time = number % 2 == 1
    label = "steps" if in_time else "1/h"
    printed = {
        level: dict(zip(published.KEYS, row, strict=True))
        for level, row in getattr(published, f"TABLE_{number}").items()
    }

    def errors(level: int, divergence_free_z: bool) -> dict[str, float]:
        cells, T, steps = (128, 1.0, level) if in_time else (level, 1e-3, 1000)
        problem = example.problem(
            cells, comm=ensemble.comm, T=T, divergence_free_z=divergence_free_z
        )
        return dict(bs.solve(problem, scheme, steps, ensemble=ensemble).errors())

    velocities = Table(f"Stokes, Table {number}: u and z, in the paper's form", label, VELOCITIES)
    ours = {}
    for level, row in printed.items():
        ours[level] = errors(level, False)
        velocities.row(str(level), ours[level], [row[key] for key in VELOCITIES])
    held = velocities.close()

    say("The pressure, ours then published. The published L2 errors include a constant offset.")
    for level, row in printed.items():
        mine = ours[level]
        deviation = seminorm(mine) / seminorm(row) - 1
        held &= abs(deviation) <= TOLERANCE and mine["p_L2"] <= (1 + TOLERANCE) * row["p_L2"]
        say(
            f"{level:<14}p_L2 {mine['p_L2']:.4E} {row['p_L2']:.4E}    p_H1 {mine['p_H1']:.4E} "
            f"{row['p_H1']:.4E}    grad p {seminorm(mine):.4E} {seminorm(row):.4E} {deviation:+.2%}"
        )
    say("Our default, with z divergence-free:")
    for level in printed:
        default = errors(level, True)
        say(f"{level:<14}" + "  ".join(f"{key} {default[key]:.4E}" for key in published.KEYS))
    return held


def main() -> bool:
    """Print the four tables."""
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    examples = {1: taylor_green, 2: taylor_green, 3: cubic_flow, 4: cubic_flow}
    held = [table(number, example, ensemble) for number, example in examples.items()]
    return all(held)
