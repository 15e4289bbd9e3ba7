"""On two ranks: each layout gives the samples, errors and warnings of one rank. Usage: FOLDER."""

import os
import signal
import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, explicit_euler, implicit_euler, sk_rock

import bspdefd as bs
from bspdefd._job.job import Job

warnings.simplefilter("error", bs.StabilityWarning)
WORLD = fd.COMM_WORLD
MEMBERS, SPATIAL = fd.Ensemble(WORLD, 1), fd.Ensemble(WORLD, 2)
OBSERVABLES = {"u": lambda u: u * u * fd.dx}


def problem(comm, transport=0.1, stratonovich=True, stiffness=1):
    mesh = fd.UnitIntervalMesh(12, comm=comm)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    a, k = bs.RandomNumber(mesh), bs.RandomField(V, bs.MaternNoise(0.5, 1.5))
    transport, stiffness = fd.Constant(transport), fd.Constant(stiffness)
    return bs.ForwardProblem(
        V, 0.1, operator=fd.exp(k), drift=lambda t, u: a / fd.sqrt(t) - stiffness * u**3,
        noise=[bs.BrownianNoise(), bs.MaternNoise(0.5, 1.5)], stratonovich=stratonovich,
        diffusion=[lambda t, u: transport * u.dx(0), lambda t, u: 1 + u / 2],
        initial=a * x, dirichlet={1: lambda t: a * t},
    )  # fmt: skip


def solve(ensemble, scheme, stated=None, **options):
    stated = problem(ensemble.comm if ensemble else fd.COMM_SELF, **stated or {})
    options = {"samples": 24, "seed": 1, "observables": OBSERVABLES, **options}
    return bs.solve(stated, scheme, 4, ensemble=ensemble, **options).observables["u"]


implicit = {"stated": {"stiffness": 10}, "implicit_drift": True, "guard": False}
stages, roots = solve(None, sk_rock.scheme), solve(None, bdf2.scheme, **implicit)
np.testing.assert_allclose(solve(SPATIAL, sk_rock.scheme, guard=False), stages, 1e-9)
with pytest.raises(bs.SchemeError, match="stiffest of the 24"):
    solve(MEMBERS, explicit_euler.scheme)
with pytest.warns(bs.StabilityWarning, match="correlation"):
    solve(SPATIAL, implicit_euler.scheme, {"transport": 5, "stratonovich": False}, samples=2)

# A real signal stops one layout in the middle of a block, and the other goes on from there.
after_step, options = Job.after_step, {"checkpoint": Path(sys.argv[1], "run.zip"), **implicit}
Job.after_step = lambda job, save: (os.kill(os.getpid(), signal.SIGTERM), after_step(job, save))
with pytest.raises(bs.Interrupted):
    solve(SPATIAL, bdf2.scheme, **options)
Job.after_step = after_step
for change in ({"implicit_drift": False}, {"stated": {"stiffness": 10, "stratonovich": False}}):
    with pytest.raises(bs.StorageError):
        solve(MEMBERS, bdf2.scheme, resume=True, **{**options, **change})
np.testing.assert_allclose(solve(MEMBERS, bdf2.scheme, resume=True, **options), roots, 1e-8)
