"""Stochastic Allen-Cahn on a Gmsh mesh, with SK-ROCK: du = (ε² Δu + u - u³) dt + dW.

Noise tips the unstable state u = 0 into regions of +1 and -1, which then coarsen.
Usage: ``mpiexec -n 2 python allen_cahn.py [SAMPLES]``. It writes output/allen-cahn.png.
"""

import sys
from pathlib import Path

import firedrake as fd
from bspdefd.schemes.sk_rock import scheme
from firedrake.pyplot import tripcolor
from matplotlib import pyplot

import bspdefd as bs

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
mesh = fd.Mesh(str(Path(__file__).with_name("ring.msh")), comm=ensemble.comm)
epsilon = 0.06

problem = bs.ForwardProblem(
    fd.FunctionSpace(mesh, "CG", 1),
    T=12,
    operator=epsilon**2,
    drift=lambda t, u: u - u**3,
    noise=bs.MaternNoise(length=0.2, smoothness=1, sigma=0.08),
    lumped=True,
)
result = bs.solve(
    problem,
    scheme,
    steps=60,
    samples=int(sys.argv[1]) if len(sys.argv) > 1 else 2000,
    seed=1,
    ensemble=ensemble,
    times=range(13),
    observables={
        "energy": lambda u: (epsilon**2 * fd.grad(u) ** 2 / 2 + (1 - u * u) ** 2 / 4) * fd.dx
    },
)
path = result.path(0)

if fd.COMM_WORLD.rank == 0:
    figure, (*panels, last) = pyplot.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
    for axes, n in zip(panels, (10, 25, 60), strict=True):
        colours = tripcolor(path.u[n], axes=axes, cmap="RdBu_r", vmin=-1.1, vmax=1.1)
        axes.set(aspect="equal", title=f"one sample at t = {path.times[n]:g}")
        axes.set_axis_off()
    figure.colorbar(colours, shrink=0.8)
    energies = [result.at(t).observables["energy"] for t in result.times]
    means, deviations = [e.mean() for e in energies], [e.std() for e in energies]
    last.errorbar(result.times, means, deviations, marker="o")
    last.set(xlabel="t", title="energy: mean ± deviation")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/allen-cahn.png", dpi=100)
    print(f"{result.stages} stages; the mean energy falls from {means[0]:.3f} to {means[-1]:.3f}")
