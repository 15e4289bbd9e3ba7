"""Fails if a rank's memory grows in a loop that is parallel in space."""

import firedrake as fd
import psutil

import bspdefd as bs
from bspdefd.schemes import implicit_euler

V = fd.FunctionSpace(fd.UnitIntervalMesh(400), "CG", 1)


def growth(operator, steps):
    problem = bs.ForwardProblem(V, 1, operator=operator, noise=bs.WhiteNoise())
    loop, sizes = bs.compile(problem, implicit_euler.scheme, steps, seed=0), []
    for n in range(steps):
        loop.advance()
        if n in (steps // 5, steps - 1):
            sizes.append(psutil.Process().memory_info().rss)
    return sizes[1] - sizes[0]


# The second makes a matrix and a factor at every step.
grown = growth(1, 10_000), growth(lambda t, u, v: (1 + t) * u.dx(0) * v.dx(0) * fd.dx, 400)
assert max(grown) < 4e6, grown
