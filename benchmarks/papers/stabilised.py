"""Figures 2 and 3 of Abdulle, Bréhier and Vilmart, with 1,000 samples for their 10,000."""

from pathlib import Path
from typing import Any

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
STEPS = 2 ** np.arange(2, 11)
# The paper names no steps. Slope 1/4 ends where the steps resolve this mesh's fastest modes. With
# multiplicative noise it starts only once the first-order error of the initial value is small.
FITTED = {"additive": (8, 128), "multiplicative": (128, 512)}
FOLDER = Path("output", "papers")


def figure_2() -> bool:
    """Draw the strong errors against 2^14 steps, and return whether the slopes are near 1/4."""
    ensemble, held = fd.Ensemble(fd.COMM_WORLD, 1), True
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    for axes, (kind, (first, last)) in zip(panels, FITTED.items(), strict=True):
        problem = stochastic_heat.problem(comm=ensemble.comm, multiplicative=kind != "additive")
        fitted = (first <= STEPS) & (last >= STEPS)
        for name, scheme in SCHEMES.items():
            study = bs.convergence(
                problem, scheme, STEPS, reference=2**14, samples=1000, seed=1, ensemble=ensemble
            )
            errors = study.errors["L2"]
            slope = -np.polyfit(np.log(STEPS[fitted]), np.log(errors[fitted]), 1)[0]
            held &= abs(slope - 0.25) <= 0.1
            say(
                f"Figure 2, {kind} noise, {name}: slope {slope:.3f} from {first} to {last} steps "
                f"(the paper: 1/4), {study.rates['L2']:.3f} over all"
            )
            axes.loglog(0.1 / STEPS, errors, "o-", label=f"{name}: slope {slope:.2f}")
        guide = 0.7 * errors[fitted][0] * (first / STEPS) ** 0.25
        axes.loglog(0.1 / STEPS, guide, "k:", label="slope 1/4")
        axes.axvspan(0.1 / last, 0.1 / first, color="0.93", zorder=0, label="fitted")
        axes.set(xlabel="step", ylabel="strong error in L2", title=f"{kind} noise")
        axes.legend(fontsize="small")
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(FOLDER / "stabilised-figure-2.png", dpi=100)
    return held


def figure_3() -> None:
    """Draw one path of each scheme, on the same noise, with dt = h = 1/100."""
    problem = stochastic_heat.problem(comm=fd.COMM_SELF, T=1)
    x = problem.V.mesh().coordinates.dat.data_ro
    order = np.argsort(x)
    figure = pyplot.figure(figsize=(10, 8), layout="constrained")
    profiles = figure.add_subplot(2, 2, 4, xlabel="x", title="at t = 1")
    for panel, (name, scheme) in enumerate(SCHEMES.items(), 1):
        path = bs.compile(problem, scheme, steps=100, seed=1).path()
        values = np.array([u.dat.data_ro[order] for u in path.u])
        axes: Any = figure.add_subplot(2, 2, panel, projection="3d")
        axes.plot_surface(
            *np.meshgrid(x[order], path.times), values, cmap="viridis", rcount=101, ccount=101
        )
        axes.set(xlabel="x", ylabel="t", title=name)
        profiles.plot(x[order], values[-1], label=name)
    profiles.legend()
    figure.savefig(FOLDER / "stabilised-figure-3.png", dpi=100)


def main() -> bool:
    """Draw both figures."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    held = figure_2()
    if fd.COMM_WORLD.rank == 0:
        figure_3()
    say(f"The figures are in {FOLDER}")
    return held
