"""Every rank is warned, whichever holds the unstable sample, node or cell."""

import firedrake as fd
import pytest
from bspdefd.schemes import euler, implicit_euler, theta_set3

import bspdefd as bs

for ranks in (1, 2):
    ensemble = fd.Ensemble(fd.COMM_WORLD, ranks)
    mesh = fd.UnitIntervalMesh(256, comm=ensemble.comm)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    stiff = fd.conditional(x > 0.9, 60, 0)
    for problem, scheme, options in [
        (
            bs.ForwardProblem(V, 1, operator=1e-3, initial=1, drift=lambda t, u, k=stiff: -k * u),
            implicit_euler.scheme,
            {"samples": 1},
        ),
        (
            bs.BackwardProblem(
                V, 1, operator=1e-3, terminal=0.1, driver=lambda t, w, y, z, k=stiff: k * y
            ),
            euler.scheme,
            {},
        ),
        (
            bs.BackwardProblem(V, 0.2, terminal=lambda w: w[0], dirichlet={1: 0}),
            theta_set3.scheme,
            {},
        ),
    ]:
        with pytest.warns(bs.StabilityWarning):
            bs.solve(problem, scheme, 10, ensemble=ensemble, **options)
    # Only the member with the highest nodes finds a fault, and so looks at other steps.
    late = bs.BackwardProblem(
        V,
        1,
        terminal=1,
        driver=lambda t, w, y, z: -25 * (1 + fd.tanh(w[0])) * y,
    )
    with pytest.warns(bs.StabilityWarning, match="the driver"):
        bs.solve(late, bs.ThetaScheme(1, 0, 1, 1, 1, 0), 24, ensemble=ensemble)
    # The ranges are taken cell by cell here, across the ranks' border too.
    P2 = fd.FunctionSpace(mesh, "CG", 2)
    steep = bs.BackwardProblem(
        P2, 1, operator=1e-3, terminal=0, driver=lambda t, w, y, z, x=x: 2 * (27 * x**8 - y**3)
    )
    with pytest.warns(bs.StabilityWarning, match="the driver"):
        bs.solve(steep, bs.ThetaScheme(1, 0, 1, 1, 1, 0), 20, ensemble=ensemble)
print("all hold", flush=True)
