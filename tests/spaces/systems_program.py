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

# A constraint whose equation stands in the other part's rows, and a boundary that moves with w.
V = fd.FunctionSpace(fd.UnitIntervalMesh(5, comm=ensemble.comm), "CG", 2)
backward = bs.BackwardProblem(
    V * V, 0.1, mass=lambda y, v: y[0] * v[1] * fd.dx,
    operator=lambda t, y, v: (y[1] * (v[0] + v[1]) - y[0].dx(0) * v[0].dx(0)) * fd.dx,
    driver=lambda t, w, y, z: (0, -y[0] ** 3), terminal=lambda w: (fd.cos(w[0]), 0),
    dirichlet=[{1: lambda t, w: fd.cos(w[0])}, {1: 0}],
)  # fmt: skip
solution = bs.solve(backward, bdf3.scheme, 4, ensemble=ensemble, progress=False)
numbers += map(fd.norm, solution.y.subfunctions)
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(numbers))
