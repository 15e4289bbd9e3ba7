"""Singular drifts with several powers, and those that are stiff."""

import firedrake as fd
import pytest
from bspdefd.schemes.bdf1 import scheme

import bspdefd as bs

mesh = fd.UnitIntervalMesh(2)


def test_each_component_has_its_own_power():
    V, c = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2), fd.Constant(0)
    problem = bs.ForwardProblem(V, 1, drift=lambda t, u: (1e6 * t**-0.5, t**-0.95 + c / t))
    assert bs.solve(problem, scheme, 8).mean.dat.data_ro[0] == pytest.approx([2e6, 20], rel=1e-6)
    c.assign(1000)
    with pytest.raises(bs.SolveError, match="not integrable"):
        bs.solve(problem, scheme, 8)


def test_a_stiff_singular_drift_is_warned_of():
    V = fd.FunctionSpace(mesh, "CG", 1)
    problem = bs.ForwardProblem(V, 0.01, initial=2, drift=lambda t, u: 10 * (u - u**3) / fd.sqrt(t))
    with pytest.warns(bs.StabilityWarning, match="singular at t = 0"):
        bs.solve(problem, scheme, 2, implicit_drift=True)
