"""Solves on one rank layout, and saves what each rank found. Usage: SPATIAL_RANKS FOLDER."""

import pickle
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from bspdefd.problems import cubic_flow, stochastic_heat
from bspdefd.schemes import bdf2, exponential_euler, sk_rock
from bspdefd.schemes.theta_set3 import scheme

import bspdefd as bs
from benchmarks.speed.model import traffic

ensemble = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1]))
comm, member = ensemble.comm, ensemble.ensemble_rank


def by_position(function):
    mesh = function.function_space().mesh()
    degree = function.ufl_element().degree()
    points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(mesh.coordinates)
    x, values = (np.concatenate(comm.allgather(f.dat.data_ro)) for f in (points, function))
    return values[np.lexsort(x.reshape(len(x), -1).round(9).T)]


def square(cells=4, **options):
    return fd.FunctionSpace(fd.UnitSquareMesh(cells, 3, comm=comm, **options), "CG", 2)


def problem(V, **changes):
    x = fd.SpatialCoordinate(V.mesh())
    data = {
        "operator": lambda t, y, v: (
            ((1 + t) * fd.inner(fd.grad(y), fd.grad(v)) + y.dx(0) * v) * fd.dx
        ),
        "driver": lambda t, w, y, z: fd.sin(y) * z[0] + y.dx(1) - 3 * y + x[0],
        "terminal": lambda w: fd.sin(x[0] + w[0]) * fd.cos(x[1] - w[len(w) - 1]),
        "dirichlet": {1: lambda t, w: fd.sin(w[0]) * fd.cos(x[1] - w[len(w) - 1])},
        "flux": {4: lambda t, w: fd.cos(t + w[0])},
    }
    return bs.BackwardProblem(V, 0.5, **{**data, **changes})


def steady(V):
    return problem(V, operator=1, driver=lambda t, w, y, z: fd.sin(y) * z[0] + t)


def solve(stated, steps=(0, 0.1, 0.3, 0.5), chosen=scheme, **options):
    solution = bs.solve(stated, chosen, steps, ensemble=ensemble, **options)
    return by_position(solution.y), by_position(solution.z)


def stokes():
    stated = cubic_flow.problem(4, comm=comm)
    file = Path(sys.argv[2], "flow.h5")
    bs.solve(stated, bdf2.scheme, 3, ensemble=ensemble, history=file)
    fields = bs.open_history(file, cubic_flow.problem(4, comm=comm)).at(0.4, 0.3)
    return by_position(fields.u), by_position(fields.z), by_position(fields.p)


def forward(V, noise, chosen, samples=5, **changes):
    stated = bs.ForwardProblem(
        V, 0.1, noise=noise, diffusion=lambda t, u: 1 + u, dirichlet={1: lambda t: t}, **changes
    )
    observables = {"u": lambda u: u * u * fd.dx}
    result = bs.solve(
        stated,
        chosen,
        3,
        samples=samples,
        seed=1,
        ensemble=ensemble,
        observables=observables,
        unsafe=True,
    )
    return by_position(result.mean), by_position(result.variance), result.observables["u"]


def study():
    found = bs.convergence(
        stochastic_heat.problem,
        sk_rock.scheme,
        2,
        cells=[4, 8],
        samples=5,
        seed=1,
        ensemble=ensemble,
    )
    return tuple(found.errors.values())


def counted_traffic():
    """Return the nodes of a step and the messages and bytes that it sends, and the model's."""
    stated = problem(V, noise_dim=2, flux=None, driver=lambda t, w, y, z: fd.sin(y) * z[0])
    loop, sent = bs.compile(stated, scheme, 4, ensemble=ensemble), []
    loop.advance()
    team = loop._of.team
    real = team.members

    class Counting:
        def Alltoallv(self, out, into):
            _, (counts, _), datatype = out
            sent.extend(count * datatype.size for count in counts if count)
            return real.Alltoallv(out, into)

        def __getattr__(self, name):
            return getattr(real, name)

    team.members = Counting()
    loop.advance()
    levels = map(loop._sweep.grid.size, (0.375, 0.25))
    modelled = traffic(*levels, 2, team.rows.size, team.size)
    held = len(loop._sweep.level.fields["y"])
    return (held, len(sent), sum(sent)), tuple(each[team.rank] for each in modelled)


def message(action):
    try:
        action()
    except (bs.ProblemError, bs.SolveError, bs.SchemeError) as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


V = square()
# Odd members split and number the mesh in another way.
unlike = (
    square(reorder=False, distribution_parameters={"partitioner_type": "simple"})
    if member % 2
    else V
)
line = fd.FunctionSpace(fd.UnitIntervalMesh(9, comm=comm), "CG", 2)
tiny = bs.XiGrid(spacing=3, width=1, radius=1)
stiff = problem(V, driver=lambda t, w, y, z: -1e3 * y**3, terminal=1, dirichlet={1: 1}, flux=None)
fields = {
    "plain": solve(problem(V)),
    "unlike partitions": solve(problem(unlike)),
    "two Brownian motions": solve(problem(V, noise_dim=2), steps=2),
    "repeated steps": solve(steady(V), steps=6),
    "repeated steps, unlike partitions": solve(steady(unlike), steps=6),
    "repeated steps, members without nodes": solve(steady(V), steps=6, xi=tiny),
    "repeated BDF2 steps": solve(steady(V), steps=7, chosen=bdf2.scheme),
    "Newton": solve(stiff, steps=1, xi=tiny),
    "Stokes": stokes(),
    "white noise": forward(unlike, bs.WhiteNoise(), sk_rock.scheme),
    "Matérn noise": forward(unlike, bs.MaternNoise(0.4, 1.5), exponential_euler.scheme, samples=2),
    "Matérn noise, P1": forward(
        fd.FunctionSpace(unlike.mesh(), "CG", 1), bs.MaternNoise(0.4), sk_rock.scheme
    ),
    "sheet": forward(line, bs.FractionalSheet(0.3, 0.4), bdf2.scheme, alpha=0.5),
    "study": study(),
}
world = fd.FunctionSpace(fd.UnitSquareMesh(4, 3), "CG", 2)
explicit = bs.ThetaScheme(0, 0, 1, 1, 1, 0)
messages = {
    "NaN on one member": message(
        lambda: solve(problem(V, driver=lambda t, w, y, z: fd.sqrt(20 * t + 0.5 - w[0]) * y))
    ),
    "step limit": message(lambda: bs.solve(problem(V, operator=1), explicit, 2, ensemble=ensemble)),
    "unknown subdomain": message(lambda: problem(V, flux={9: 1})),
    "mesh on the world": message(lambda: solve(problem(world), steps=1)),
    "unlike steps": message(lambda: solve(problem(V), steps=1 + member)),
    "unlike meshes": message(lambda: solve(problem(square(4 + member)), steps=1)),
}
Path(sys.argv[2], f"{fd.COMM_WORLD.rank}.pickle").write_bytes(
    pickle.dumps((fields, messages, counted_traffic()))
)
