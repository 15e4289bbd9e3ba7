import math

import firedrake as fd
import numpy as np
import pytest
from bspdefd.schemes.euler import scheme as euler

import bspdefd as bs

mesh = fd.UnitIntervalMesh(3)
V = fd.FunctionSpace(mesh, "CG", 1)
(elsewhere,) = fd.SpatialCoordinate(fd.UnitIntervalMesh(2))


def problem(**changes):
    return bs.BackwardProblem(**{"V": V, "T": 1, "terminal": lambda w: fd.sin(w[0]), **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"T": 0}, "T must be positive"),
        ({"T": -1}, "T must be positive"),
        ({"T": math.nan}, "T must be finite"),
        ({"T": "1"}, "T must be a real number"),
        ({"driver": lambda t, w, y, z: y * z}, r"driver has shape \(1,\).*z\[0\]"),
        ({"driver": lambda t, w, y, z: y + z}, r"driver raised.*z \(1,\)"),
        ({"driver": lambda t, y: y}, r"driver must take the arguments \(t, w, y, z\)"),
        ({"driver": lambda t, w, y, z: None}, "driver must be a number"),
        ({"driver": lambda t, w, y, z: math.sin(t)}, "UFL symbols, not numbers"),
        ({"driver": lambda t, w, y, z: math.exp(-w[0])}, "UFL symbols, not numbers"),
        ({"driver": lambda t, w, y, z: math.exp(y)}, "driver"),
        ({"terminal": lambda w: w}, r"terminal has shape \(1,\)"),
        ({"terminal": (1, 2)}, r"terminal has shape \(2,\)"),
        ({"terminal": elsewhere}, "another mesh"),
        ({"terminal": 1j}, "real numbers"),
        (
            {"dirichlet": {7: 0}},
            "unknown subdomain 7 in dirichlet: the mesh has 1, 2, 'on_boundary'",
        ),
        ({"dirichlet": {"left": 0}}, "unknown subdomain 'left'"),
        ({"dirichlet": 0}, "dictionary"),
        ({"flux": {(1, 3): 0}}, "unknown subdomain 3 in flux"),
        ({"dirichlet": {"on_boundary": 0}, "flux": {1: 1}}, "would be ignored"),
        ({"flux": {"on_boundary": 1, 1: 1}}, "twice"),
        ({"robin": {1: 2}}, "pair"),
        ({"operator": lambda t, y, v: y * v * (fd.dx + fd.ds(9))}, "unknown subdomain 9"),
        ({"operator": lambda t, y, v: y * v * fd.dx(9)}, "unknown subdomain 9"),
        ({"operator": lambda t, y, v: y * y * v * fd.dx}, "linear"),
        ({"operator": lambda t, y, v: (y + 1) * v * fd.dx}, "linear"),
        ({"operator": lambda t, y, v: y * v}, "dx"),
        ({"noise_dim": 129}, "from 1 to 128"),
        ({"start": [0, 0]}, "start has shape"),
        ({"V": V * V}, "the space is mixed: give a tuple"),
        ({"V": fd.FunctionSpace(mesh, "DG", 1)}, "discontinuous"),
        ({"V": mesh}, "FunctionSpace"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(bs.ProblemError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be positive"),
        ({"steps": -3}, "steps must be positive"),
        ({"steps": 2.5}, "steps must be an integer"),
        ({"steps": []}, "at least two"),
        ({"steps": [0, 0.5, 0.5, 1]}, "increasing"),
        ({"steps": [1, 0.5, 0]}, "increasing"),
        ({"steps": [0, 0.5]}, "from 0 to T"),
        ({"steps": [0, np.nan, 1]}, "finite"),
        ({"steps": 2, "xi": 0.1}, "XiGrid"),
        ({"steps": 2, "ensemble": fd.COMM_WORLD}, "Ensemble"),
        ({"steps": 2, "solver_parameters": "cg"}, "dictionary"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(bs.ProblemError, match=message):
        bs.compile(problem(), euler, **options)


def test_swapped_arguments():
    with pytest.raises(bs.ProblemError, match="expected a problem"):
        bs.compile(euler, problem(), steps=2)
    with pytest.raises(bs.SchemeError, match="expected a scheme"):
        bs.compile(problem(), "euler", steps=2)


def test_errors_need_an_exact_solution():
    with pytest.raises(bs.ProblemError, match="exact="):
        bs.solve(problem(), euler, steps=1).errors()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": lambda w: fd.sqrt(1 + w[0])}, r"terminal value is NaN.* t = 1, w = \[-1\."),
        ({"driver": lambda t, w, y, z: fd.ln(t - 0.6) * y}, r"driver is NaN.* t = 0.5, w = .*Try"),
        (
            {"driver": lambda t, w, y, z: 9 + 9 * y * y},
            r"nonlinear solve.* t = 0.75, w = .*more steps",
        ),
        (
            {"operator": lambda t, y, v: fd.sqrt(t - 0.6) * y * v * fd.dx},
            "operator is NaN.* t = 0.5",
        ),
    ],
)
def test_failures_say_where(changes, message):
    with pytest.raises(bs.SolveError, match=message):
        bs.solve(problem(**changes), euler, steps=4)
