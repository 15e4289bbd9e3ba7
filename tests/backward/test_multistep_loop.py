import re
from importlib import import_module

import firedrake as fd
import pytest
import sympy as sp
from bspdefd.problems import sine_wave
from manufactured import manufactured

import bspdefd as bs
from bspdefd.symbols import zeta

bdf = {k: import_module(f"bspdefd.schemes.bdf{k}").scheme for k in range(1, 7)}


@pytest.mark.parametrize(("k", "order"), [(1, 0.97), (2, 2.06), (3, 2.89), (4, 3.97)])
def test_orders_are_those_of_exact_starting_values(k, order):
    study = bs.convergence(sine_wave.problem(printed=True), bdf[k], [16, 32])
    assert study.rates["y_L2"] == pytest.approx(order, abs=0.01)
    if k == 4:
        assert [study.errors[key][1] for key in ("y_L2", "z_L2")] == pytest.approx(
            [1.530e-07, 1.196e-06], rel=2e-3
        )


@pytest.mark.parametrize(
    "scheme",
    [bdf[5], bdf[6], bs.MultistepScheme((1 - zeta) + (1 - zeta) ** 2 / 2 + (1 - zeta) ** 3 / 5)],
)
def test_high_orders_and_a_scheme_of_no_paper_with_flux_data(scheme):
    mesh = fd.UnitIntervalMesh(2)
    (x,) = fd.SpatialCoordinate(mesh)

    def exact(t, w):
        return fd.sin(t + w[0]) * (1 + x * x)

    problem = manufactured(
        fd.FunctionSpace(mesh, "CG", 2), exact, reaction=lambda y, z: fd.sin(y) + z[0] / 2,
        dirichlet={1: exact}, flux={2: lambda t, w: 2 * fd.sin(t + w[0])},
    )  # fmt: skip
    study = bs.convergence(problem, scheme, [32, 64])
    assert study.rates["z_L2"] == pytest.approx(bs.verify(scheme).order, abs=0.3)
    assert study.rates["y_L2"] > bs.verify(scheme).order - 0.3


def test_the_loop_never_reads_the_exact_solution():
    problem = sine_wave.problem(cells=4)
    first = bs.solve(problem, bdf[3], 8)
    problem._exact = None
    loop, times = bs.compile(problem, bdf[3], 8), []
    while not loop.finished:
        loop.advance()
        times.append(loop.t)
    assert times == [n / 8 for n in range(7, -1, -1)]
    assert fd.errornorm(first.y, loop.solution.y) < 1e-14
    assert len(loop._sweep.levels) == 1


def test_refusals():
    problem = sine_wave.problem(cells=4)
    with pytest.raises(bs.ProblemError, match="equal steps"):
        bs.compile(problem, bdf[2], [0, 0.1, 0.5, 1])
    with pytest.raises(bs.ProblemError, match="too few steps"):
        bs.compile(problem, bdf[4], 3)
    with pytest.raises(bs.SchemeError, match=r"root condition.*1\.0222"):
        bs.compile(problem, bs.MultistepScheme(sum((1 - zeta) ** j / j for j in range(1, 8))), 16)
    limited = bs.MultistepScheme((1 - zeta) * (5 - 4 * zeta) ** 3)
    assert bs.verify(limited).step_limit < sp.oo
    with pytest.raises(bs.SchemeError, match=re.escape("largest step")):
        bs.compile(problem, limited, 8)
