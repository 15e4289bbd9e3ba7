"""Predicted rates, and their absence where no theory gives one."""

import firedrake as fd
import pytest
from bspdefd.schemes.implicit_euler import scheme
from firedrake import dx, grad, inner

import bspdefd as bs
from bspdefd._forms.reading import Reading
from bspdefd._forward.rates import predicted_rates

mesh = fd.UnitIntervalMesh(4)
V, V2 = (fd.FunctionSpace(mesh, "CG", degree) for degree in (1, 2))
(x,) = fd.SpatialCoordinate(mesh)
W, walls = bs.BrownianNoise(), {"on_boundary": 0}


def sine(j):
    return fd.sin(j * fd.pi * x)


def wave(t, u, v):
    return (inner(grad(u[0]), grad(v[1])) - u[1] * v[0]) * dx


def reacting(t, u, v):
    return (inner(grad(u), grad(v)) - u[1] * v[0]) * dx


CASES = [
    (V, {"noise": W}, 1, 2),
    (V, {"noise": W, "dirichlet": walls}, 0.75, 1.5),
    (V, {"noise": W, "dirichlet": walls, "diffusion": fd.sin(fd.pi * x)}, 1, 2),
    (V, {"noise": W, "dirichlet": walls, "diffusion": lambda t, u: u}, 0.5, 2),
    (V, {"noise": W, "diffusion": lambda t, u: u, "stratonovich": True}, 1, 2),
    (V, {"noise": W, "diffusion": lambda t, u: u.dx(0)}, 0.5, None),
    (V, {"noise": W, "diffusion": fd.conditional(x < 0.5, 1, 0)}, 0.75, 1.5),
    (V, {"noise": bs.MaternNoise(1, 2.5)}, 1, 2),
    (V, {"noise": bs.MaternNoise(1, 2.5), "dirichlet": walls}, 0.75, 1.5),
    (V, {"noise": bs.QWiener([1], [fd.sin(fd.pi * x)]), "dirichlet": walls}, 1, 2),
    (V, {"noise": bs.QWiener([1], [fd.cos(fd.pi * x)]), "dirichlet": walls}, 0.75, 1.5),
    (V * V, {"noise": bs.QWiener(lambda j: j**-3, sine), "dirichlet": walls}, 1, 2),
    (V, {"noise": bs.QWiener(lambda j: j % 2, sine), "dirichlet": walls}, 0.25, 0.5),
    (V2, {"initial": bs.RandomField(V, bs.QWiener([1], [fd.sin(x)]))}, 3, None),
    (V, {"noise": [W, bs.WhiteNoise()]}, 0.25, 0.5),
    (V, {"noise": [W, bs.FractionalSheet(0.5, 0.7)]}, None, None),
    (
        V,
        {"noise": bs.MaternNoise(1), "diffusion": lambda t, u, dW, v: dW * v.dx(0) * dx},
        None,
        None,
    ),
    (V, {"operator": fd.exp(bs.RandomNumber(mesh))}, 3, 2),
    (V, {"operator": fd.exp(bs.RandomField(V, bs.MaternNoise(1)))}, 3, None),
    (V2 * V, {}, 3, 2),
    (V * V, {"noise": bs.WhiteNoise(), "operator": reacting}, 0.25, 0.5),
    (V * V, {"noise": bs.WhiteNoise(), "operator": wave}, None, None),
    (V * V, {"noise": bs.WhiteNoise(), "operator": [1, 0]}, None, None),
    (V * V, {"noise": bs.MaternNoise(1), "mass": lambda u, v: u[0] * v[0] * dx}, None, None),
]


@pytest.mark.parametrize(("space", "data", "in_time", "in_space"), CASES)
def test_rates_in_l2(space, data, in_time, in_space):
    rates = predicted_rates(Reading(bs.ForwardProblem(space, 1, **data)).own, order=3)
    assert (rates["time"].get("L2"), rates["space"].get("L2")) == (in_time, in_space)


def test_a_series_that_grows_with_the_mesh_has_no_rate():
    def problem(cells):
        space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        (x,) = fd.SpatialCoordinate(space.mesh())
        noise = bs.QWiener(1, lambda j: fd.sin(j * fd.pi * x), terms=cells)
        return bs.ForwardProblem(space, 1, noise=noise)

    assert not bs.convergence(problem, scheme, steps=2, cells=[2, 4], samples=2, seed=1).predicted
