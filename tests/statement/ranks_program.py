"""On one rank, write a checkpoint. On two, resume it, and check what only ranks can get wrong."""

import sys

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import euler, implicit_euler

import bspdefd as bs

world, scheme = fd.COMM_WORLD, implicit_euler.scheme


def space(comm):
    return fd.FunctionSpace(fd.PeriodicUnitSquareMesh(4, 4, direction="x", comm=comm), "CG", 1)


def stated(comm):
    V = space(comm)
    x = fd.SpatialCoordinate(V.mesh())
    k = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(fd.exp(x[0] * x[1]))
    return bs.ForwardProblem(
        V,
        0.1,
        operator=k / fd.assemble(k * fd.dx),
        drift=lambda t, u, v: (bs.maximum(u) - u) * v * fd.dx + fd.avg(u * v) / 9 * fd.dS,
        initial=fd.Function(V).interpolate(x[1] ** 2),
        flux={3: 1},
        noise=bs.MaternNoise(0.5),
    )


def solve(ensemble, **options):
    observed = {"range": lambda u: bs.maximum(u) - bs.minimum(u), "norm": fd.norm}
    problem = stated(ensemble.comm)
    return bs.solve(
        problem, scheme, 3, samples=3, seed=1, observables=observed, ensemble=ensemble, **options
    )


file = f"{sys.argv[1]}/run.zip"
if world.size == 1:
    solve(fd.Ensemble(world, 1), checkpoint=file)
    sys.exit()

members, spatial = fd.Ensemble(world, 1), fd.Ensemble(world, 2)
for ensemble in (members, spatial):
    stored, fresh = solve(ensemble, checkpoint=file, resume=True), solve(ensemble)
    for name in ("range", "norm"):
        np.testing.assert_allclose(fresh.observables[name], stored.observables[name], 1e-10)

V = space(members.comm)
rough = fd.Function(V).assign(1 + 1e-8 * world.rank)
with pytest.raises(bs.ProblemError, match="differ in the initial value"):
    bs.compile(bs.ForwardProblem(V, 1, initial=rough), scheme, 1, ensemble=members)
with pytest.raises(bs.ProblemError, match="differ in the operator"):
    bs.convergence(bs.ForwardProblem(V, 1, operator=rough), scheme, [1, 2], ensemble=members)
with pytest.raises(bs.ProblemError, match="differ in the terminal value"):
    bs.compile(bs.BackwardProblem(space(world), 1, terminal=world.rank), euler.scheme, 1)

c = fd.Constant(1)
loop = bs.compile(bs.ForwardProblem(V, 1, drift=c), scheme, 2, samples=2, ensemble=members)
loop.advance()
c.assign(1 + world.rank)
with pytest.raises(bs.ProblemError, match="differ in the drift"):
    loop.advance()

weighted = {"mean": lambda u: fd.assemble(rough * u * fd.dx)}
with pytest.warns(bs.StatementWarning, match="differ in the observable 'mean'"):
    bs.compile(bs.ForwardProblem(V, 1), scheme, 1, observables=weighted, ensemble=members)

own = {"peak": lambda u: u.dat.data_ro.sum()}
with pytest.raises(bs.ProblemError, match="'peak' differs between the spatial ranks"):
    bs.solve(stated(world), scheme, 1, observables=own, seed=1)
print("all hold", flush=True)
