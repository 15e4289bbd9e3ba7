"""Studies that are stopped on one layout of two ranks, and resumed on the other."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs
from benchmarks.white_noise import energy, problem
from tests.stopping import signal_after

members, spatial = (fd.Ensemble(fd.COMM_WORLD, ranks) for ranks in (1, 2))


def alone(cells):
    return problem(cells, fd.COMM_SELF)


def estimate(make=problem, **options):
    answer = bs.estimate(make, scheme, energy, tolerance=0.02, seed=1, **options)
    return [answer.value, answer.error, *(level.samples for level in answer.levels)]


def study(make=problem, **options):
    return bs.convergence(make, scheme, 8, cells=[4, 8], samples=9, seed=1, **options).errors["L2"]


for job, meetings in (estimate, 30), (study, 3):
    file = Path(sys.argv[1], f"{job.__name__}.zip")
    saved = {"checkpoint": bs.Checkpoint(file, 0.9), "resume": True}
    with signal_after(meetings), pytest.raises(bs.Interrupted):
        job(ensemble=spatial, **saved)
    np.testing.assert_allclose(job(ensemble=members, **saved), job(alone), 1e-11)

# A rare sample that fails ends the job on both members.
with pytest.raises(bs.SolveError, match="NaN or infinite for sample"):
    bs.estimate(
        problem, scheme, lambda u: fd.sqrt(0.4 - bs.integral(u)), tolerance=0.1, seed=1,
        ensemble=members,
    )  # fmt: skip
