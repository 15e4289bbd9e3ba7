"""Solves on one layout of ranks, or stops part of the way. Usage: SPATIAL_RANKS FOLDER [stop]."""

import itertools
import os
import pickle
import signal
import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
from bspdefd.problems import heston_put, many_motions
from bspdefd.schemes import bdf2, theta_set3

import bspdefd as bs
from bspdefd._job.job import Job

warnings.simplefilter("ignore", bs.ResolutionWarning)  # the grids are coarse
ensemble, folder = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1])), Path(sys.argv[2])
comm, after_step = ensemble.comm, Job.after_step


def solve(name, problem, scheme, steps, stop, **options):
    """Return the solution, from the checkpoint if there is one; or stop after so many steps."""
    count, file = itertools.count(1), folder / f"{name}.zip"

    def counting(job, save):
        if next(count) == stop and "stop" in sys.argv:
            os.kill(os.getpid(), signal.SIGTERM)
        after_step(job, save)

    Job.after_step = counting
    options.update(ensemble=ensemble, checkpoint=file, resume=file.exists())
    try:
        return bs.solve(problem, scheme.scheme, steps, **options)
    except bs.Interrupted:
        return None


def summary(fields):
    (x,) = fd.SpatialCoordinate(fields.y.function_space().mesh())
    parts = [fields.y, *fields.z, *filter(None, [fields.exercise])]
    return [fd.assemble(fd.exp(x) * part * fd.dx) for part in parts]


def refusal():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4, comm=comm), "CG", 1)
    problem = bs.BackwardProblem(
        V, 1, terminal=1, operator=lambda t, w, y, v: fd.exp(w[0] / 3) * y.dx(0) * v.dx(0) * fd.dx
    )
    try:
        bs.compile(problem, bs.ThetaScheme(0, 0, 1, 1, 1, 0), 200, ensemble=ensemble)
    except bs.SchemeError as error:
        return str(error).split("stiffest at")[1]


put = heston_put.problem(12, comm=comm, american=True)
put = solve("put", put, bdf2, 8, 3, xi=bs.XiGrid(spacing=0.1, width=5))
front = many_motions.problem(4, comm=comm, motions=4)
history = bs.History(folder / "front.h5", paths=[1])
front = solve("front", front, theta_set3, 4, 10, history=history)
rates = [bs.Diffusion(lambda t, r: 0.1 - r, lambda t, r: 0.3 * fd.sqrt(r), 0.1, (0, None))] * 4
V = fd.FunctionSpace(fd.UnitIntervalMesh(4, comm=comm), "CG", 1)
bond = bs.BackwardProblem(V, 1, state=rates, terminal=1, driver=lambda t, w, y, z: -sum(w) * y)
bond = solve("bond", bond, theta_set3, 4, 6)
refused = refusal()
if "stop" not in sys.argv:
    found = [*summary(put), *summary(front), *summary(front.along(seed=1)[2]), front.xi_grid.nodes]
    found += [*summary(bond), bond.xi_grid.nodes]
    (folder / f"{fd.COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps((np.array(found), refused)))
