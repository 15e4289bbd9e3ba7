"""Solves systems with the layout that is asked for, and prints numbers that must not change."""

import json
import sys

import firedrake as fd
from bspdefd.problems import stochastic_stokes, stochastic_wave
from bspdefd.schemes import bdf3, exponential_euler, implicit_euler

import bspdefd as bs

ensemble = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1]))
options = {"samples": 5, "seed": 1, "ensemble": ensemble, "progress": False}
numbers = []
for module, scheme, more in [
    (stochastic_stokes, bdf3, {"checkpoint": sys.argv[2], "resume": True}),
    (stochastic_stokes, exponential_euler, {}),
    (stochastic_stokes, implicit_euler, {"solver_parameters": {"pc_type": "lu"}}),
    (stochastic_wave, implicit_euler, {}),
]:
    problem = module.problem(3, comm=ensemble.comm)
    result = bs.solve(problem, scheme.scheme, 4, observables=module.observables, **options, **more)
    numbers += [*result.observables["energy"], *map(fd.norm, result.variance.subfunctions)]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(numbers))
