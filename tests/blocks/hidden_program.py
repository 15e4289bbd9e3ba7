"""Solves while bspdefd cannot import Firedrake's private interfaces, and prints the answers."""

import builtins
import json
import warnings

import firedrake as fd

PRIVATE = ("pyop2", "tsfc", "loopy", "pymbolic", "firedrake.assemble", "firedrake.interpolation")


def hide():
    plain = builtins.__import__

    def guarded(name, importer=None, *rest, **more):
        if name.startswith(PRIVATE) and (importer or {}).get("__name__", "").startswith("bspdefd"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return plain(name, importer, *rest, **more)

    builtins.__import__ = guarded


def answers(fast):
    from bspdefd.schemes import euler, implicit_euler

    import bspdefd as bs

    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    (x,) = fd.SpatialCoordinate(V.mesh())
    backward = bs.BackwardProblem(
        V,
        0.1,
        operator=lambda t, w, y, v: (2 + fd.sin(w[0])) * y.dx(0) * v.dx(0) * fd.dx,
        driver=lambda t, w, y, z: y * y,
        terminal=lambda w: x + w[0],
    )
    noise = bs.QWiener([1, 0.5], lambda j: fd.sin(j * fd.pi * x))
    forward = bs.ForwardProblem(V, 0.1, drift=lambda t, u: -u * u, noise=noise, initial=x)
    grid = bs.XiGrid(spacing=0.3, width=2, radius=1)
    y = bs.solve(backward, euler.scheme, 2, xi=grid, fast=fast, guard=False).y
    u = bs.solve(forward, implicit_euler.scheme, 2, samples=3, seed=1, fast=fast).mean
    return [*y.dat.data_ro, *u.dat.data_ro]


if __name__ == "__main__":
    hide()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        general = answers(fast=False)
        quiet, found = len(caught), answers(fast=True)
    said = [[str(each.message) for each in part] for part in (caught[:quiet], caught[quiet:])]
    print(json.dumps([general, found, *said]))
