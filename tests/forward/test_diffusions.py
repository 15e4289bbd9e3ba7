"""Several noises, diffusions of every shape, Stratonovich's calculus and the correlation limit."""

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes import bdf2, bdf5, implicit_euler, sk_rock_variant
from firedrake import dx, grad, inner

import bspdefd as bs

EULER = implicit_euler.scheme


def space(cells=8, periodic=False):
    mesh = (fd.PeriodicUnitIntervalMesh if periodic else fd.UnitIntervalMesh)(cells)
    return fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]


def test_several_noises_step_as_firedrake_does_on_their_increments():
    line, x = space()
    V = fd.VectorFunctionSpace(line.mesh(), "CG", 1, dim=2)

    def matrix(t, u):
        return fd.as_matrix([[1, u[1].dx(0) / 4, x], [0, u[0], 1 + t]])

    def weak(t, u, dW, v):
        return -u[1] * dW * v[0].dx(0) / 4 * dx

    noises = [bs.BrownianNoise(dim=3), bs.MaternNoise(0.5, smoothness=1.5, shape=())]
    initial = fd.as_vector([x, 1 - x * x])
    problem = bs.ForwardProblem(V, 0.03, noise=noises, diffusion=[matrix, weak], initial=initial)
    loop = bs.compile(problem, EULER, 3, seed=1)
    path = loop.path(5)
    u, new, v = fd.Function(V).interpolate(initial), fd.Function(V), fd.TestFunction(V)
    t, dB, dW = fd.Constant(0), fd.Constant([0, 0, 0]), path.increments[0][1].copy(deepcopy=True)
    a = (inner(fd.TrialFunction(V), v) + 0.01 * inner(grad(fd.TrialFunction(V)), grad(v))) * dx
    for n, (numbers, field) in enumerate(path.increments):
        t.assign(0.01 * n), dB.assign(numbers), dW.assign(field)
        fd.solve(a == inner(u + matrix(t, u) * dB, v) * dx + weak(t, u, dW, v), new)
        u.assign(new)
    assert path.u[-1].dat.data_ro == pytest.approx(u.dat.data_ro, abs=1e-12)
    again = loop.path(increments=path.increments)
    assert again.u[-1].dat.data_ro == pytest.approx(u.dat.data_ro, abs=1e-12)
    with pytest.raises(bs.ProblemError, match="one entry for each of the 2 noises"):
        loop.path(increments=[0, 0, 0])


@pytest.mark.parametrize("stratonovich, scheme", [(False, EULER), (True, bdf2.scheme)])
def test_geometric_brownian_motion_in_each_calculus(stratonovich, scheme):
    problem = bs.ForwardProblem(
        space(2)[0], 1, noise=[bs.BrownianNoise(), bs.BrownianNoise()], initial=1,
        diffusion=[lambda t, u: 0.6 * u, lambda t, u: 0.8 * u], stratonovich=stratonovich,
    )  # fmt: skip
    path = bs.compile(problem, scheme, 400, seed=2).path()
    exponent = (
        sum(0.6 * float(a) + 0.8 * float(b) for a, b in path.increments) - (not stratonovich) / 2
    )
    assert np.log(path.u[-1].dat.data_ro) == pytest.approx(
        exponent, abs=0.01 if stratonovich else 0.1
    )


def test_stratonovich_transport_shifts_a_wave_and_keeps_its_norm():
    V, x = space(64, periodic=True)
    problem = bs.ForwardProblem(
        V, 0.2, operator=0, noise=bs.BrownianNoise(), diffusion=lambda t, u: u.dx(0) / 2,
        stratonovich=True, initial=fd.sin(2 * fd.pi * x),
    )  # fmt: skip
    path = bs.compile(problem, EULER, 400, seed=2).path()
    shift = sum(map(float, path.increments)) / 2
    assert abs(shift) > 0.02
    exact = fd.Function(V).interpolate(fd.sin(2 * fd.pi * (x + shift)))
    assert path.u[-1].dat.data_ro == pytest.approx(exact.dat.data_ro, abs=0.01)
    assert fd.norm(path.u[-1]) == pytest.approx(fd.norm(path.u[0]), rel=1e-12)


def test_a_correlation_past_the_limit_is_warned_of():
    (V, x), rho = space(32, periodic=True), fd.Constant(0.95)
    problem = bs.ForwardProblem(
        V, 0.2, operator=0.5, noise=bs.BrownianNoise(), initial=fd.sin(2 * fd.pi * x),
        diffusion=lambda t, u: 3 * u + rho * u.dx(0),
    )  # fmt: skip
    bs.solve(problem, EULER, 20, seed=1)
    bs.solve(problem, bdf2.scheme, 20, seed=1)
    for scheme in (sk_rock_variant.scheme, bdf5.scheme):
        with pytest.warns(bs.StabilityWarning, match=r"ρ = 0\.9[345].* correlation limit"):
            bs.solve(problem, scheme, 20, seed=1)
    conserved = bs.ForwardProblem(
        V, 20, operator=0.5, noise=bs.BrownianNoise(), initial=1,
        diffusion=lambda t, u, dW, v: rho * u * fd.sin(2 * fd.pi * x) * dW * v.dx(0) * dx,
    )  # fmt: skip
    bs.solve(conserved, EULER, 2, seed=1)
    rho.assign(0.2)
    bs.solve(problem, sk_rock_variant.scheme, 20, seed=1)
    rho.assign(1.2)
    with pytest.warns(bs.StabilityWarning, match="ill-posed.*stratonovich=True"):
        bs.solve(problem, EULER, 20, seed=1)


@pytest.mark.parametrize(
    "noise, diffusion, more, message",
    [
        (bs.WhiteNoise(), lambda t, u: u, {"stratonovich": True}, "no meaning"),
        (bs.BrownianNoise(), lambda t, u, dW, v: u * dW * v * fd.ds, {"stratonovich": True}, "1/h"),
        ([bs.WhiteNoise(), bs.BrownianNoise()], lambda t, u: u, {}, "give one for each"),
        ([bs.BrownianNoise()], [1, 2], {}, "has 2 entries"),
        (bs.BrownianNoise(dim=2), 1, {}, r"must have shape \(2,\)"),
        (bs.BrownianNoise(), lambda t, u, dW, v: dW**2 * v * dx, {}, "linear in dW"),
        (bs.BrownianNoise(), lambda t, u, dW, v: (dW + u) * v * dx, {}, "linear in dW"),
        (bs.BrownianNoise(), lambda t, u, v: u * v * dx, {}, "or be a weak form"),
        (bs.WhiteNoise(), lambda t, u, dW, v: dW.dx(0) * v * dx, {}, "derivative of dW"),
        (bs.WhiteNoise(), lambda t, u, dW, v: dW * v * fd.ds, {}, "over facets"),
    ],
)
def test_what_has_no_meaning_is_refused(noise, diffusion, more, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.ForwardProblem(space()[0], 1, noise=noise, diffusion=diffusion, **more)


def test_the_divergence_of_white_noise_is_warned_of():
    with pytest.warns(bs.StatementWarning, match="too rough"):
        bs.ForwardProblem(
            space()[0], 1, noise=bs.WhiteNoise(), diffusion=lambda t, u, dW, v: dW * v.dx(0) * dx
        )
