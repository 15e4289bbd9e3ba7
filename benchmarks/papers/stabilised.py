"""Figures 2 and 3 of Abdulle, Bréhier and Vilmart, with 1,000 samples for their 10,000."""

from pathlib import Path

import firedrake as fd
import numpy as np
from bspdefd.problems import stochastic_heat
from bspdefd.schemes import implicit_euler, sk_rock, sk_rock_variant
from matplotlib import pyplot

import bspdefd as bs
from benchmarks.suite import say

SCHEMES = {
    "SK-ROCK (20)": sk_rock.scheme,
    "variant (23)": sk_rock_variant.scheme,
    "implicit Euler": implicit_euler.scheme,
}
STEPS = np.array([32, 64, 128, 256, 512])
FOLDER = Path("output", "papers")


def figure_2() -> bool:
    """Draw the strong errors against 2^14 steps, and return whether the slopes are near 1/4."""
    ensemble, held = fd.Ensemble(fd.COMM_WORLD, 1), True
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    for axes, kind in zip(panels, ("additive", "multiplicative"), strict=True):
        problem = stochastic_heat.problem(comm=ensemble.comm, multiplicative=kind != "additive")
        for name, scheme in SCHEMES.items():
            study = bs.convergence(
                problem, scheme, STEPS, reference=2**14, samples=1000, seed=1, ensemble=ensemble
            )
            rate, errors = study.rates["L2"], study.errors["L2"]
            held &= abs(rate - 0.25) <= 0.1
            say(
                f"Figure 2, {kind} noise, {name}: slope {rate:.3f} ± "
                f"{study.rate_margins['L2']:.3f} (the paper: 1/4)"
            )
            axes.loglog(0.1 / STEPS, errors, "o-", label=f"{name}: slope {rate:.2f}")
        axes.loglog(
            0.1 / STEPS, 0.7 * errors[0] * (STEPS[0] / STEPS) ** 0.25, "k:", label="slope 1/4"
        )
        axes.set(xlabel="step", ylabel="strong error in L2", title=f"{kind} noise")
        axes.legend()
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(FOLDER / "stabilised-figure-2.png", dpi=120)
    return held


def figure_3() -> None:
    """Draw one path of each explicit scheme, on the same noise, with dt = h = 1/100."""
    problem = stochastic_heat.problem(comm=fd.COMM_SELF, T=1)
    x = problem.V.mesh().coordinates.dat.data_ro
    order = np.argsort(x)
    figure, panels = pyplot.subplots(
        1, 2, figsize=(10, 4.2), layout="constrained", subplot_kw={"projection": "3d"}
    )
    for axes, (name, scheme) in zip(panels, SCHEMES.items(), strict=False):
        path = bs.compile(problem, scheme, steps=100, seed=1).path()
        values = np.array([u.dat.data_ro[order] for u in path.u])
        axes.plot_surface(
            *np.meshgrid(x[order], path.times), values, cmap="viridis", rcount=101, ccount=101
        )
        axes.set(xlabel="x", ylabel="t", title=name)
    figure.savefig(FOLDER / "stabilised-figure-3.png", dpi=120)


def main() -> bool:
    """Draw both figures."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    held = figure_2()
    if fd.COMM_WORLD.rank == 0:
        figure_3()
    say(f"The figures are in {FOLDER}")
    return held
