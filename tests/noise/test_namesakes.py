"""Random inputs of one name are one input."""

import firedrake as fd
import pytest
from bspdefd.schemes.implicit_euler import scheme

import bspdefd as bs

mesh = fd.UnitIntervalMesh(2)
V = fd.FunctionSpace(mesh, "CG", 1)


def test_an_observable_finds_an_input_by_its_name():
    problem = bs.ForwardProblem(V, 1, initial=bs.RandomNumber(mesh, "a"))
    observables = {"rest": lambda u: (u - bs.RandomNumber(mesh, "a")) * fd.dx}
    result = bs.solve(problem, scheme, 1, samples=3, seed=1, observables=observables)
    assert result.observables["rest"] == pytest.approx(0, abs=1e-12)
    assert result.variance.dat.data_ro.min() > 0.01


def test_fields_of_one_name_must_have_one_law():
    def difference(*eigenvalues):
        a, b = (bs.RandomField(V, bs.QWiener([each], [1]), "k") for each in eigenvalues)
        return bs.solve(bs.ForwardProblem(V, 1, initial=a - b), scheme, 1, samples=3, seed=1)

    assert not difference(4, 4).variance.dat.data_ro.any()
    with pytest.raises(bs.ProblemError, match="two different random inputs are named 'k'"):
        difference(1, 4)
