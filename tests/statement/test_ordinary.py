"""Input that a textbook has, and that once failed."""

import math
from concurrent.futures import ThreadPoolExecutor

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from bspdefd.schemes import implicit_euler, theta_set3

import bspdefd as bs
from bspdefd._blocks.ranks.numbering import Numbering

IMPLICIT = implicit_euler.scheme
V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
a, b = fd.Constant(0.3), fd.Constant(0.2)


@pytest.mark.parametrize(
    ("terminal", "y", "z", "fast"),
    [
        (lambda w: fd.cos(w[0]) + w[1], math.exp(-0.5), [0, 1], True),
        (lambda w: a * w[0], 0, [0.3, 0], False),
        (
            lambda w: fd.exp(a * w[0]) + fd.exp(b * w[1]),
            math.exp(0.045) + math.exp(0.02),
            [0.3 * math.exp(0.045), 0.2 * math.exp(0.02)],
            True,
        ),
    ],
)
def test_two_motions_whose_gradient_lacks_a_constant(terminal, y, z, fast):
    problem = bs.BackwardProblem(V, 1, noise_dim=2, terminal=terminal)
    xi = None if fast else bs.XiGrid(spacing=0.6, width=5)
    solution = bs.solve(problem, theta_set3.scheme, 2, fast=fast, xi=xi)
    np.testing.assert_allclose(
        [solution.y.dat.data_ro[0], *solution.z.dat.data_ro[0]], [y, *z], 0, 1e-3
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: fd.PeriodicUnitIntervalMesh(4),
        lambda: fd.PeriodicIntervalMesh(3, 1e-6),
        lambda: fd.PeriodicUnitSquareMesh(4, 6),
        lambda: fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True),
        lambda: fd.PeriodicUnitCubeMesh(4, 4, 4),
    ],
)
def test_periodic_meshes_are_numbered(mesh, degree):
    space = fd.FunctionSpace(mesh(), "CG", degree)
    assert sorted(Numbering(space).rows) == list(range(space.dim()))


@pytest.mark.parametrize("space", [("CG", 1), ("DG", 0)])
def test_lumped_white_noise_on_a_ring(space):
    ring = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(8), *space)
    problem = bs.ForwardProblem(ring, 1, operator=0, noise=bs.WhiteNoise(), lumped=True)
    variance = bs.solve(problem, IMPLICIT, 1, samples=4000, seed=1).variance
    assert variance.dat.data_ro == pytest.approx(8, rel=0.1)


def test_bessel_modes():
    mesh = fd.UnitDiskMesh(2)
    x, y = fd.SpatialCoordinate(mesh)
    k, space = float(scipy.special.jn_zeros(1, 1)[0]), fd.FunctionSpace(mesh, "CG", 2)
    mode = fd.bessel_J(1, k * fd.sqrt(x**2 + y**2)) * fd.cos(fd.atan2(y, x))
    problem = bs.ForwardProblem(space, 1, operator=0, noise=bs.QWiener([1.0], [mode]))
    with pytest.warns(bs.PerformanceWarning):
        variance = bs.solve(problem, IMPLICIT, 1, samples=4000, seed=1).variance
    right = math.pi / 2 * scipy.special.jv(2, k) ** 2
    assert fd.assemble(variance * fd.dx) == pytest.approx(right, rel=0.1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, u: fd.max_value(fd.ln(u), -9),
        lambda t, u: -fd.min_value(9, fd.sqrt(u)),
        lambda t, u: fd.max_value(fd.ln(t - 5), -9),
    ],
)
def test_a_nan_loses_to_a_number_as_in_firedrake(drift):
    problem = bs.ForwardProblem(V, 1, initial=-1, drift=drift)
    assert bs.solve(problem, IMPLICIT, 2).mean.dat.data_ro == pytest.approx(-10)


def test_solves_in_threads_of_one_problem():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(50), "CG", 1)
    problem = bs.ForwardProblem(space, 1, drift=lambda t, u: t - u, noise=bs.WhiteNoise())

    def mean(steps):
        return bs.solve(problem, IMPLICIT, steps, samples=64, seed=1).mean.dat.data_ro

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(mean, [100, 150, 200]))
    np.testing.assert_array_equal(together, [mean(steps) for steps in (100, 150, 200)])


def test_the_seam_of_a_periodic_mesh_takes_no_dirichlet_data():
    space = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(3, 3, direction="x"), "CG", 1)
    with pytest.raises(bs.ProblemError, match=r"unknown subdomain 1 .* has 3, 4"):
        bs.ForwardProblem(space, 1, dirichlet={1: 0})
