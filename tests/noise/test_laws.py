"""Each noise has the law that it claims, and keeps its samples where that was so already."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from sampled import SquaredExponential, factor, randomness_of, sampler_of

import bspdefd as bs
from bspdefd._noise import variance
from bspdefd._noise.geometry import node_points


def P1(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


def variances(sampler):
    return (factor(sampler) ** 2).sum(axis=0)


@pytest.mark.parametrize(
    ("space", "length", "nu"),
    [
        (lambda: P1(fd.UnitSquareMesh(12, 12)), 0.3, 5),
        (lambda: P1(fd.UnitSquareMesh(12, 12)), 20, 1),
        (lambda: P1(fd.UnitCubeMesh(4, 4, 4)), 0.5, 0.5),
        (lambda: P1(fd.RectangleMesh(30, 2, 1, 0.01)), 0.3, 2),
        (lambda: P1(fd.PeriodicUnitIntervalMesh(20)), 2, 1.5),
        (lambda: fd.VectorFunctionSpace(fd.UnitIntervalMesh(9), "CG", 2, dim=2), 0.3, 2.2),
    ],
)
def test_matern_variance_at_every_node(space, length, nu):
    found = variances(sampler_of(space(), bs.MaternNoise(length, nu, sigma=2)))
    np.testing.assert_allclose(found, 4, rtol=1e-8)


def test_matern_variance_from_boxes(monkeypatch):
    monkeypatch.setitem(variance.MOST_FOR_EXACT, 2, 0)
    found = variances(sampler_of(P1(fd.UnitSquareMesh(24, 24)), bs.MaternNoise(0.15)))
    assert 1e-6 < np.abs(found - 1).max() < 0.04


def test_a_piecewise_constant_field_has_the_variance_too():
    mesh = fd.UnitSquareMesh(6, 6)
    k = bs.RandomField(fd.FunctionSpace(mesh, "DG", 0), bs.MaternNoise(0.25))
    (source,) = randomness_of(P1(mesh), initial=k).sources
    np.testing.assert_allclose(variances(source), np.ones(72), rtol=1e-8)


def test_a_thin_strip_keeps_the_correlation_length():
    V = P1(fd.RectangleMesh(100, 1, 2, 0.002))
    fields, x = factor(sampler_of(V, bs.MaternNoise(0.2))), node_points(V)[:, 0]
    r = np.sqrt(2) * np.abs(x - 1) / 0.2 + 1e-9
    np.testing.assert_allclose(fields[:, np.argmin(r)] @ fields, r * scipy.special.k1(r), atol=0.08)


def test_a_periodic_extrusion_has_no_seam():
    V = P1(fd.ExtrudedMesh(fd.UnitIntervalMesh(5), 7, periodic=True))
    fields = factor(sampler_of(V, bs.MaternNoise(0.4)))
    covariance = (fields.T @ fields).reshape(6, 7, 6, 7)
    np.testing.assert_allclose(covariance, np.roll(covariance, 1, axis=(1, 3)), atol=1e-10)


def test_a_length_that_the_mesh_cannot_resolve_is_warned_of():
    with pytest.warns(bs.ResolutionWarning, match=r"length 0.05.*0.125 apart"):
        sampler_of(P1(fd.UnitSquareMesh(8, 8)), bs.MaternNoise(0.05))


def sines(mesh, eigenvalues, terms=None):
    (x,) = fd.SpatialCoordinate(mesh)
    return bs.QWiener(eigenvalues, lambda j: fd.sqrt(2) * fd.sin(j * fd.pi * x), terms)


def test_only_wrong_laws_differ_from_those_of_early_checkpoints():
    ring, line = fd.PeriodicUnitIntervalMesh(40), fd.UnitIntervalMesh(8)
    for mesh, noise, right in [
        (ring, bs.MaternNoise(0.15), True),
        (line, sines(line, lambda j: j**-2), True),
        (line, bs.MaternNoise(0.3, 3), False),
        (line, sines(line, 1, 200), False),
    ]:
        now, early = (factor(sampler_of(P1(mesh), noise, early_laws=x)) for x in (False, True))
        assert np.array_equal(now, early) == right


def test_high_modes_do_not_alias():
    mesh = fd.UnitIntervalMesh(8)
    sampler = sampler_of(P1(mesh), sines(mesh, 1, 500))
    x, j = mesh.coordinates.dat.data_ro, np.arange(1, 501)[:, None]
    hats = 2**0.5 * np.sin(j * np.pi * x) * 16 * (1 - np.cos(j * np.pi / 8)) / (j * np.pi) ** 2
    inside, loads = (x > 0) & (x < 1), sampler.site.mass @ factor(sampler)
    assert np.linalg.norm((loads - hats)[:, inside]) < 3e-3 * np.linalg.norm(hats)


def test_a_mode_that_no_rule_can_integrate_is_left_out(monkeypatch):
    monkeypatch.setattr("bspdefd._noise.eigenfunctions._HIGHEST_DEGREE", {1: 25})
    mesh = fd.UnitIntervalMesh(8)
    (x,) = fd.SpatialCoordinate(mesh)
    noise = bs.QWiener(1, [fd.sin(3 * x), fd.sin(54321 * x)])
    with pytest.warns(bs.ResolutionWarning, match="from number 2"):
        first, second = factor(sampler_of(P1(mesh), noise))
    assert first.any() and not second.any()


def test_a_users_noise_has_its_covariance():
    V = P1(fd.UnitSquareMesh(4, 3))
    noise, x = SquaredExponential(0.4, shape=(2,)), node_points(V)
    weak = lambda t, u, dW, v: dW[0] * v * fd.dx  # noqa: E731
    fields = factor(sampler_of(V, noise, diffusion=weak))
    expected = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 0.32)
    np.testing.assert_allclose(fields.T @ fields, np.kron(expected, np.eye(2)), atol=1e-10)


@pytest.mark.parametrize(
    ("covariance", "text"),
    [
        (lambda self, x, y: 1.0 * (abs(x[0] - y[0]) < 0.3), "positive semidefinite"),
        (lambda self, x, y: x[0] + 2 * y[0], "symmetric"),
        (lambda self, x, y: np.exp(-((x - y) ** 2)), "Sum over the coordinates"),
        (lambda self, x, y: x[2], "IndexError"),
        (bs.Noise.covariance, "must define covariance"),
    ],
)
def test_bad_covariances(covariance, text):
    noise = type("Own", (bs.Noise,), {"covariance": covariance})()
    with pytest.raises(bs.ProblemError, match=text):
        sampler_of(P1(fd.UnitSquareMesh(8, 1)), noise)


@pytest.mark.parametrize("shape", [(), (1, 3), None])
def test_fields_of_any_shape_on_a_mixed_space(shape):
    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    noises = [
        bs.WhiteNoise(shape=shape),
        bs.MaternNoise(0.5, shape=shape),
        bs.QWiener(1, x, terms=1, shape=shape),
        bs.FractionalSheet(0.3, shape=shape),
    ]
    wanted = (2,) if shape is None else shape
    diffusion = [fd.Constant(np.ones((2, *wanted)))] * 4
    V = fd.FunctionSpace(mesh, "CG", 2) * P1(mesh)
    for sampler in randomness_of(V, noises, diffusion=diffusion).samplers:
        assert sampler.rows.space.value_shape == wanted
        fields, width = factor(sampler), sampler.rows.width
        covariance = fields.T @ fields
        alone = covariance[::width, ::width]
        assert alone.diagonal().max() > 0.5
        np.testing.assert_allclose(covariance, np.kron(alone, np.eye(width)), atol=1e-12)


def test_several_noises_are_independent_and_the_first_keeps_its_numbers():
    V, W, samples = P1(fd.UnitIntervalMesh(4)), bs.BrownianNoise(), range(20_000)
    a = bs.RandomNumber(V.mesh())
    three = randomness_of(V, [W, W, W], steps=4, initial=a)
    drawn = np.hstack([*three.stream(samples)(0), *three.stream(samples)(1)])
    found = np.cov(np.hstack([2 * drawn, *three.inputs(samples)]).T)
    np.testing.assert_allclose(found, np.eye(7), atol=0.04)
    assert np.array_equal(sampler_of(V, W, steps=4).stream(samples)(0), drawn[:, :1])
    silenced = randomness_of(V, [W, W, W], steps=4, diffusion=[0, 0, 1])
    assert np.array_equal(silenced.stream(samples)(0)[0], drawn[:, 2:3])
