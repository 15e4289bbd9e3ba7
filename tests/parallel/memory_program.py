"""Fails if a rank's memory grows in a loop that is parallel in space."""

import firedrake as fd
import psutil
from bspdefd.schemes import explicit_euler, implicit_euler

import bspdefd as bs

V = fd.FunctionSpace(fd.UnitIntervalMesh(400), "CG", 1)


def growth(scheme, operator, steps):
    problem = bs.ForwardProblem(V, 1, operator=operator, noise=bs.WhiteNoise(), lumped=True)
    loop, sizes = bs.compile(problem, scheme, steps, seed=0), []
    for n in range(steps):
        loop.advance()
        if n in (steps // 5, steps - 1):
            sizes.append(psutil.Process().memory_info().rss)
    return sizes[1] - sizes[0]


def moving(t, u, v):
    """This makes a matrix and a factor at every step."""
    return (1 + t) * u.dx(0) * v.dx(0) * fd.dx


grown = growth(explicit_euler.scheme, 0.01, 10_000), growth(implicit_euler.scheme, moving, 400)
assert max(grown) < 4e6, grown
