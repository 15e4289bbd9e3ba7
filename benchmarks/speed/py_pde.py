"""The heat equation with white noise, against py-pde, to the same error in E[(integral of u)^2].

Both use finite differences on the same grid and the same number of samples, so the sampling error
is the same. Each takes the fewest steps with which it is stable and has a bias below 1%.
"""

import json
import subprocess
from functools import reduce
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs
from benchmarks.speed.environments import python_with
from benchmarks.speed.timing import FULL, Rival, compare

T = 0.1
# py-pde takes one sample after another, so it is timed on this share of them, and scaled.
SHARE = 1 if FULL else 8


def second_moment(dimension: int, steps: int | None = None) -> float:
    """Return the quantity by its sine series: exactly, or for implicit Euler."""
    odd = (np.pi * np.arange(1, 200, 2)) ** 2
    eigenvalues = reduce(np.add.outer, [odd] * dimension)
    weights = reduce(np.multiply.outer, [8 / odd] * dimension)
    if steps is None:
        return float((weights * -np.expm1(-2 * eigenvalues * T) / (2 * eigenvalues)).sum())
    factor = (1 + T / steps * eigenvalues) ** -2.0
    return float((weights * T / steps * factor * (1 - factor**steps) / (1 - factor)).sum())


def case(dimension: int, cells: int, samples: int) -> bool:
    """Compare in one dimension or two."""
    exact = second_moment(dimension)
    steps = next(n for n in range(1, 10**4) if abs(second_moment(dimension, n) / exact - 1) < 0.01)
    mesh = fd.UnitIntervalMesh(cells) if dimension == 1 else fd.UnitSquareMesh(cells, cells)
    problem = bs.ForwardProblem(
        fd.FunctionSpace(mesh, "CG", 1),
        T,
        noise=bs.WhiteNoise(),
        dirichlet={"on_boundary": 0},
        lumped=True,
    )
    # In 2D u is only a distribution, but its integral is well defined.
    options: dict[str, Any] = {
        "samples": samples,
        "seed": 1,
        "unsafe": True,
        "observables": {"I": lambda u: u * fd.dx},
    }
    ours = Rival(lambda: bs.solve(problem, scheme, steps, **options))
    ours.call()
    program = Path(__file__).with_name("py_pde_side.py")
    python, few = python_with("py-pde", "py-pde", "numba"), samples // SHARE
    command = list(map(str, (python, "-I", program, dimension, cells, few)))
    theirs = json.loads(subprocess.check_output(command))
    note = (
        f"{steps} steps against {theirs['steps']}; estimates "
        f"{np.mean(ours.result.observables['I'] ** 2):.3g} "
        f"± {exact * (2 / samples) ** 0.5:.1g} and {theirs['mean']:.3g} "
        f"± {exact * (2 / few) ** 0.5:.1g} of {exact:.3g}"
    )
    return compare(
        f"py-pde {dimension}D, {cells} cells a side, {samples} samples",
        ours.cost(),
        theirs["seconds"] * samples / few,
        1,
        note,
    )


def main() -> bool:
    """Compare in 1D and 2D."""
    met = [case(1, 100, 2000), case(2, 64, 128)]
    return all(met)
