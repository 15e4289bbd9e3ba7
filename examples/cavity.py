"""The lid-driven cavity with a random lid: its fields along Brownian paths.

Usage: ``mpiexec -n 2 python cavity.py [CELLS [STEPS]]``. It writes to output/cavity.
"""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from bspdefd.problems import cavity
from bspdefd.schemes.euler import scheme
from matplotlib import pyplot

import bspdefd as bs

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 56
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 100
folder = Path("output", "cavity")
folder.mkdir(parents=True, exist_ok=True)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
problem = cavity.problem(cells=cells, comm=ensemble.comm)
history = bs.History(folder / "history.h5", overwrite=True)
solution = bs.solve(problem, scheme, steps, ensemble=ensemble, history=history, progress=True)

mesh = problem.V.mesh()
Q = fd.FunctionSpace(mesh, "CG", 2)


def streamlines(axes, field, title):
    """Draw the speed, and the level lines of the stream function; the weak eddies are dashed."""
    psi, v = fd.Function(Q), fd.TestFunction(Q)
    laplacian = fd.inner(fd.grad(fd.TrialFunction(Q)), fd.grad(v)) * fd.dx
    fd.solve(laplacian == fd.curl(field) * v * fd.dx, psi, fd.DirichletBC(Q, 0, "on_boundary"))
    x, y = (fd.Function(Q).interpolate(c).dat.data_ro for c in fd.SpatialCoordinate(mesh))
    speed = fd.Function(Q).interpolate(fd.sqrt(fd.inner(field, field))).dat.data_ro
    stream = psi.dat.data_ro / psi.dat.data_ro[np.argmax(np.abs(psi.dat.data_ro))]
    levels = [-1e-5, -3e-6, -3e-7, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.5, 0.7, 0.9]
    axes.figure.colorbar(axes.tricontourf(x, y, speed, 24), shrink=0.7, format="%.2g")
    axes.tricontour(x, y, stream, levels, colors="white", linewidths=0.7)
    axes.set(aspect="equal", title=title, xticks=[], yticks=[])


def picture(columns, name):
    """Draw u above z for each of the fields in ``columns``."""
    figure, axes = pyplot.subplots(2, len(columns), figsize=(15, 6.4), layout="constrained")
    for (above, below), fields in zip(axes.T, columns, strict=True):
        where = f"t = {fields.t:.2f}, w = {fields.w[0]:.2f}"
        streamlines(above, fields.u, f"u at {where}")
        streamlines(below, fields.z[:, 0], f"z at {where}")
    figure.savefig(folder / name, dpi=100)


# Every member has the fields, so one is enough to write them.
if ensemble.ensemble_rank == 0:
    path = solution.along(seed=1)
    picture([path[int(t * steps)] for t in (0.4, 0.6, 0.8, 0.98)], "one-path.png")
    picture([solution.at(0.5, [w]) for w in (-1.2, -0.3, 0.6, 2.0)], "one-time.png")

    # There is no pressure at T.
    bs.write_paraview(folder / "path.pvd", {f.t: [f.u, f.p, f.z] for f in path[:-1]})
    print(f"Wrote {folder}; the history has {history.file.stat().st_size / 1e9:.2f} GB")
