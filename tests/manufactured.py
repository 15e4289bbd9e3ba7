"""Backward problems with a chosen exact solution."""

import firedrake as fd

import bspdefd as bs


def laplacian(t, y):
    return -fd.div(fd.grad(y))


def manufactured(V, exact, reaction=None, strong=laplacian, T=1, **options):
    """Return the problem whose driver is ``reaction`` plus the source that ``exact`` needs."""

    def driver(t, w, y, z):
        u = exact(t, w)
        gradient = fd.diff(u, w)
        hessian = fd.diff(gradient, w)
        noise = sum(hessian[..., k, k] for k in range(len(w)))
        source = strong(t, u) - fd.diff(u, t) - noise / 2
        return source + reaction(y, z) - reaction(u, gradient) if reaction else source

    options.setdefault("dirichlet", {"on_boundary": exact})
    return bs.BackwardProblem(
        V, T, driver=driver, terminal=lambda w: exact(fd.Constant(T), w), exact=exact, **options
    )
