"""Covariances: exactly, from the linear map of the normals, and by sampling."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import scipy.stats
from bspdefd.schemes import bdf1, implicit_euler
from sampled import factor, sampler_of

import bspdefd as bs
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._noise.normals import Normals
from bspdefd._noise.roots import root_of_mass
from bspdefd._noise.sheet import FractionalIncrements


def graded(mesh):
    mesh.coordinates.dat.data[:] **= 2
    return mesh


def stepper_of(V, noise, steps=1, **options):
    problem = bs.ForwardProblem(V, 1, operator=0, noise=noise, **options)
    return bs.compile(problem, implicit_euler.scheme, steps, seed=1, unsafe=True)._stepper


def philox(counter, key):
    for _ in range(10):
        p, q = counter[0] * 0xD2511F53, counter[2] * 0xCD9E8D57
        counter = [
            q >> 32 ^ counter[1] ^ key[0],
            q % 2**32,
            p >> 32 ^ counter[3] ^ key[1],
            p % 2**32,
        ]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


def test_normals_are_philox_and_box_muller():
    random123 = [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    assert philox([0] * 4, [0, 0]) == random123
    key = np.random.SeedSequence(7).generate_state(2).tolist()
    drawn = Normals(7, 3 * np.arange(40))(range(11, 18), 5, variance=4)
    for (i, j), value in np.ndenumerate(drawn):
        group, place = divmod(11 + i, 4)
        high, low = philox([3 * j, 5, group, 0], key)[place // 2 * 2 :][:2]
        first, second = 1 - ((high << 10 | low >> 22) + 0.5) / 2**42, (low % 2**22 + 0.5) / 2**22
        turn = np.sin if place % 2 else np.cos
        expected = 2 * np.sqrt(-2 * np.log(first)) * turn(2 * np.pi * (second - 0.5))
        assert value == pytest.approx(expected, abs=1e-13)


def test_normals_are_normal_and_independent():
    drawn = Normals(1, np.arange(200_000))(range(8), 0)
    assert scipy.stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    correlations = np.corrcoef(np.vstack([drawn, drawn**2])) - np.eye(16)
    assert np.abs(correlations).max() < 4 / 200_000**0.5


@pytest.mark.parametrize(
    ("mesh", "degree", "columns"),
    [
        (lambda: fd.UnitIntervalMesh(5), 1, 6 + 5),
        (lambda: fd.UnitSquareMesh(2, 3), 1, 12 + 12),
        (lambda: fd.UnitCubeMesh(1, 1, 1), 1, 8 + 6),
        (lambda: fd.UnitSquareMesh(2, 3), 2, 6 * 12),
        (lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True), 1, 4 * 6),
    ],
)
def test_the_root_of_the_mass_matrix(mesh, degree, columns):
    V = fd.VectorFunctionSpace(graded(mesh()), "CG", degree, dim=2)
    identities, (root,) = root_of_mass(Rows(V))
    mass = fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx).petscmat[:, :]
    np.testing.assert_allclose((root.csr @ root.csr.T).toarray(), mass, rtol=0, atol=1e-15)
    assert sorted(identities) == list(range(2 * columns))


@pytest.mark.parametrize(
    ("space", "lumped"),
    [
        (lambda: fd.FunctionSpace(graded(fd.UnitIntervalMesh(7)), "CG", 2), False),
        (lambda: fd.FunctionSpace(graded(fd.UnitIntervalMesh(7)), "CG", 1), True),
        (lambda: fd.VectorFunctionSpace(graded(fd.UnitSquareMesh(2, 3)), "CG", 1), False),
        (
            lambda: fd.FunctionSpace(graded(fd.UnitSquareMesh(2, 3, quadrilateral=True)), "CG", 2),
            True,
        ),
        (lambda: fd.FunctionSpace(graded(fd.UnitCubeMesh(2, 1, 1)), "CG", 1), True),
    ],
)
def test_white_noise_has_the_mass_matrix_as_its_loads_covariance(space, lumped):
    stepper = stepper_of(space(), bs.WhiteNoise(), lumped=lumped)
    fields = factor(stepper.randomness.samplers[0])
    loads = stepper.operations.load(0, np.zeros((len(fields), stepper.rows.size)), 0, [fields])
    mass = stepper.linear.mass.csr.toarray()
    np.testing.assert_allclose(loads.T @ loads, mass, rtol=0, atol=1e-14)
    assert mass.sum() == pytest.approx(stepper.rows.width)


def test_white_noise_in_2d_is_refused_with_the_alternatives():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    with pytest.raises(bs.ProblemError, match=r"MaternNoise or QWiener.*unsafe=True"):
        bs.compile(bs.ForwardProblem(V, 1, noise=bs.WhiteNoise()), implicit_euler.scheme, 1)
    bs.solve(bs.ForwardProblem(V, 1, alpha=0.5, noise=bs.MaternNoise(0.6)), bdf1.scheme, 2)


def test_a_mass_that_cannot_be_lumped_is_refused():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2)
    with pytest.raises(bs.ProblemError, match="lumped=True needs"):
        bs.compile(bs.ForwardProblem(V, 1, lumped=True), implicit_euler.scheme, 1)


@pytest.mark.parametrize(("dimension", "nu"), [(1, 1), (1, 1.5), (1, 2.2), (2, 1), (2, 1.5)])
def test_matern_covariance(dimension, nu):
    mesh = fd.UnitIntervalMesh(200) if dimension == 1 else fd.UnitSquareMesh(30, 30)
    fields = factor(sampler_of(fd.FunctionSpace(mesh, "CG", 1), bs.MaternNoise(0.15, nu, 2)))
    distance = np.linalg.norm(mesh.coordinates.dat.data_ro.reshape(-1, dimension) - 0.5, axis=1)
    r = np.sqrt(2 * nu) * distance / 0.15 + 1e-9
    expected = 4 * 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
    covariance = fields[:, np.argmin(distance)] @ fields
    inside = distance < 0.3  # the formula is for the whole space
    allowed = 4 * (0.002 if dimension == 1 else 0.03)
    np.testing.assert_allclose(covariance[inside], expected[inside], rtol=0, atol=allowed)


@pytest.mark.parametrize("terms", [None, 3])
def test_q_wiener_is_its_projected_series(terms):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    (x,) = fd.SpatialCoordinate(V.mesh())
    noise = bs.QWiener(lambda j: j**-2, lambda j: fd.sqrt(2) * fd.sin(j * fd.pi * x), terms)
    stepper = stepper_of(V, noise, dirichlet={"on_boundary": 0})
    points, j = V.mesh().coordinates.dat.data_ro, np.arange(1, (terms or 7) + 1)[:, None]
    against_hats = (
        2**0.5 * np.sin(j * np.pi * points) * 16 * (1 - np.cos(j * np.pi / 8)) / (j * np.pi) ** 2
    )
    inside = (points > 0) & (points < 1)
    loads = stepper.linear.mass @ factor(stepper.randomness.samplers[0])
    np.testing.assert_allclose(loads[:, inside], (against_hats / j)[:, inside], atol=1e-9)


def test_bad_series():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    with pytest.raises(bs.ProblemError, match="eigenvalue 4 of the noise is negative"):
        stepper_of(V, bs.QWiener(lambda j: 3.5 - j, 1))
    with pytest.raises(bs.ProblemError, match="lengths"):
        bs.QWiener([1, 2], [1])


def increment_covariance(edges, hurst):
    s, t = np.meshgrid(edges, edges)
    return (
        np.diff(
            np.diff(s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst), axis=0), axis=1
        )
        / 2
    )


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5])
@pytest.mark.parametrize(("cells", "grading"), [(13, 1), (13, 3), (601, 1)])
@pytest.mark.parametrize("order", "CF")
def test_fractional_increments_are_exact(hurst, cells, grading, order):
    edges = np.linspace(0, 1.5, cells + 1) ** grading
    increments = FractionalIncrements(np.diff(edges), hurst)
    root = increments(np.eye(increments.draws, order=order))
    np.testing.assert_allclose(root.T @ root, increment_covariance(edges, hurst), atol=1e-13)


@pytest.mark.parametrize(("grading", "most_for_factor"), [(1, 0), (1, 512), (2, 0)])
def test_the_sheet_has_its_covariance_and_not_another(grading, most_for_factor, monkeypatch):
    monkeypatch.setattr("bspdefd._noise.sheet._MOST_FOR_FACTOR", most_for_factor)
    mesh = fd.UnitIntervalMesh(4)
    mesh.coordinates.dat.data[:] **= grading
    sampler = sampler_of(fd.FunctionSpace(mesh, "CG", 1), bs.FractionalSheet(0.2, 0.4), steps=3)
    edges, count = np.linspace(0, 1, 5) ** grading, 40_000
    stream, order = sampler.stream(range(count)), np.argsort(sampler.rows.numbering.rows)
    cells = np.hstack([stream(n)[:, order] * np.diff(edges) for n in range(3)])

    def standard_errors_off(space, time):
        exact = np.kron(
            increment_covariance(np.linspace(0, 1, 4), time), increment_covariance(edges, space)
        )
        spread = np.sqrt((np.outer(np.diag(exact), np.diag(exact)) + exact**2) / count)
        return np.abs((cells.T @ cells / count - exact) / spread).max()

    assert (
        standard_errors_off(0.2, 0.4)
        < 4
        < min(standard_errors_off(0.4, 0.2), standard_errors_off(0.2, 0.45))
    )
