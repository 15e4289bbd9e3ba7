"""The C kernels at each register width, and their own sine."""

import platform

import firedrake as fd
import numpy as np
import pytest
from bspdefd.problems import stochastic_heat
from bspdefd.schemes import sk_rock

import bspdefd as bs
from bspdefd._blocks.evaluate import Interpolant
from bspdefd._blocks.kernels import native, operation, wrapper
from bspdefd._blocks.ranks.rows import Rows

NARROWER = ["-mno-avx512f", "-mno-avx"] if platform.machine() == "x86_64" else ["-O1"]


def forget_kernels():
    native.build.cache_clear()
    native.routine.cache_clear()
    operation.function.cache_clear()
    operation._machine.cache_clear()
    wrapper._loops.clear()


@pytest.mark.parametrize("flag", NARROWER)
def test_a_narrower_processor_gives_the_same_samples(flag, monkeypatch, request):
    problem = stochastic_heat.problem(20, lumped=False)

    def variance():
        return bs.solve(problem, sk_rock.scheme, 4, samples=21, seed=1).variance.dat.data_ro

    expected = variance()
    request.addfinalizer(forget_kernels)
    forget_kernels()
    monkeypatch.setattr(native, "_FLAGS", (*native._FLAGS, flag))
    np.testing.assert_allclose(variance(), expected, rtol=1e-12)


def test_sine_and_cosine_are_accurate_at_every_size():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(999), "CG", 1, dim=2)
    y = fd.Function(V)
    both = Interpolant("data", fd.as_vector([fd.sin(y[0]), fd.cos(y[1])]), Rows(V), [y], True)
    x = np.random.default_rng(0).uniform(-1, 1, (16, 1000)) * np.geomspace(1e-12, 1e25, 1000)
    x[0], x[1, :3] = np.pi / 2 * np.arange(1000), (np.nan, np.inf, 0)
    with np.errstate(invalid="ignore"):
        expected = np.stack([np.sin(x), np.cos(x)], axis=2).reshape(16, -1)
    # Two doubles hold pi to 3e-33, which shows at the zeros, after up to 500 turns.
    np.testing.assert_allclose(both(np.repeat(x, 2, axis=1)), expected, rtol=2e-15, atol=2e-30)
    # At the crests they stay within 1, so that sqrt(1 - cos x) is a number.
    for crests in ([np.pi / 2, 0], [-np.pi / 2, np.pi]):
        near = np.tile(crests, 1000) + np.random.default_rng(1).normal(0, 2e-8, (16, 2000))
        assert np.abs(both(near)).max() == 1


@pytest.mark.parametrize("cells", [1, 5, 13])
def test_a_sine_has_the_same_bits_whatever_the_other_members_hold(cells):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
    y = fd.Function(V)
    sine = Interpolant("data", fd.sin(y), Rows(V), [y], True)
    x = np.random.default_rng(cells).uniform(-1.4, 1.4, (19, cells + 1))
    small = sine(x)
    np.testing.assert_allclose(small, np.sin(x), rtol=2e-15)
    for other in (3.0, 1e12, np.nan):
        x[1::2] = other
        np.testing.assert_array_equal(sine(x)[::2], small[::2])


def test_the_exponential_is_accurate_up_to_overflow():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(999), "CG", 1)
    y = fd.Function(V)
    x = np.random.default_rng(0).uniform(-1, 1, (9, 1000)) * np.geomspace(1e-12, 707, 1000)
    x[0, :9] = np.nan, np.inf, -np.inf, 0, 709.78, 709.785, 711, -800, 1e300
    with np.errstate(all="ignore"):
        expected = np.exp(x)
    found = Interpolant("data", fd.exp(y), Rows(V), [y], True)(x)
    np.testing.assert_allclose(found, expected, rtol=5e-16)
