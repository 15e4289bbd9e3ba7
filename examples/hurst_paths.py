"""Paths of a subdiffusion equation for several Hurst indices. It writes output/hurst-paths.png."""

from pathlib import Path

import numpy as np
from bspdefd.problems import subdiffusion
from matplotlib import pyplot

import bspdefd as bs
from bspdefd.symbols import zeta

scheme = bs.MultistepScheme(1 - zeta)
figure, panels = pyplot.subplots(1, 4, figsize=(14, 3.4), layout="constrained", sharey=True)
for axes, (space, time) in zip(
    panels, [(0.5, 0.5), (0.2, 0.5), (0.5, 0.3), (0.3, 0.3)], strict=True
):
    problem = subdiffusion.problem(cells=128, alpha=0.7, space=space, time=time)
    loop = bs.compile(problem, scheme, steps=256, seed=1)
    path = loop.path()
    x = problem.V.mesh().coordinates.dat.data_ro
    order = np.argsort(x)
    values = np.array([u.dat.data_ro[order] for u in path.u])
    figure.colorbar(
        axes.pcolormesh(
            x[order],
            path.times,
            values,
            cmap="RdBu_r",
            vmin=-abs(values).max(),
            vmax=abs(values).max(),
        )
    )
    rate = loop.predicted_rates["time"]["L2"]
    axes.set(xlabel="x", title=f"H1 = {space}, H2 = {time}\nrate {rate:.3g} in time")
panels[0].set_ylabel("t")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/hurst-paths.png", dpi=100)
