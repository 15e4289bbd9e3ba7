"""Heston's American put at five spots, to 1e-4, against QuantLib's finite differences."""

import json
import subprocess
from pathlib import Path

import firedrake as fd
import numpy as np
from bspdefd.problems import heston_put
from bspdefd.schemes.bdf2 import scheme

import bspdefd as bs
from benchmarks.speed.environments import python_with
from benchmarks.speed.timing import Rival, compare
from benchmarks.suite import say

SPOTS = range(8, 13)
# From QuantLib's solver on fine meshes, extrapolated.
VALUES = np.array([2.0, 1.107622, 0.520033, 0.213678, 0.082044])
CELLS, STEPS, ACCURACY = 96, 80, 1e-4


def main() -> bool:
    """Time a whole solve, with its estimate of the ξ-grid's error and its guard."""
    problem = heston_put.problem(CELLS, comm=fd.COMM_SELF, american=True)
    ours = Rival(lambda: heston_put.values(bs.solve(problem, scheme, STEPS).y, SPOTS))
    ours.call()
    program = Path(__file__).with_name("quantlib_side.py")
    theirs = json.loads(
        subprocess.check_output([python_with("quantlib", "QuantLib"), "-I", program])
    )
    error, cost = np.abs(ours.result - VALUES).max(), ours.cost()
    engine, solver = theirs["engine"], theirs["solver"]
    errors = [np.abs(each["values"] - VALUES).max() for each in (engine, solver)]
    note = f"{CELLS} cells, {STEPS} steps; worst error {error:.1e} against {errors[0]:.1e}"
    met = compare("QuantLib's engine, extrapolated", cost, engine["seconds"], 1, note)
    say(
        f"    its tuned solver: {solver['seconds']:.3f} s, "
        f"{solver['seconds'] / cost.seconds:.2f}x, worst error {errors[1]:.1e}"
    )
    return met and bool(error <= ACCURACY)
