from importlib import import_module

import pytest

import bspdefd as bs
from bspdefd._cli.loading import catalogue
from bspdefd._job import memory
from bspdefd._study import backward


@pytest.mark.parametrize("name", catalogue("problem"))
def test_the_catalogue_refuses_sizes_before_it_builds_a_mesh(name, monkeypatch):
    problem = import_module(f"bspdefd.problems.{name}").problem
    for given, message in [
        ({"cells": 10**9}, "cells is 1,000,000,000; the limit"),
        ({"cells": 0}, "cells must be positive"),
        ({"cells": 2.5}, "cells must be an integer"),
        ({"degree": 500}, "degree is 500; the limit"),
        ({"degree": 0}, "degree must be positive"),
    ]:
        with pytest.raises(bs.ProblemError, match=message):
            problem(**given)
    monkeypatch.setattr(memory, "installed", lambda: 10**6)
    with pytest.raises(bs.ProblemError, match="of memory"):
        problem(cells=1000, degree=10)


def test_a_study_refuses_its_finest_mesh_before_it_solves_on_any(monkeypatch):
    monkeypatch.setattr(backward, "new_loop", lambda *_, **__: pytest.fail("it began to solve"))
    problem = import_module("bspdefd.problems.sine_wave").problem
    with pytest.raises(bs.ProblemError, match="the limit"):
        bs.convergence(problem, bs.ThetaScheme(1, 1, 1, 1, 1, 0), 2, cells=[2, 4], reference=2**40)
