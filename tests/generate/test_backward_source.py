import pytest
import sympy as sp

import bspdefd as bs
from bspdefd._generate.backward import BackwardProgram


def source(*theta, absent=("G",), **options):
    return BackwardProgram(bs.ThetaScheme(*theta, **options), set(absent)).source


def test_terms_with_a_zero_coefficient_are_left_out():
    full, euler = source(0.5, 0.5, 0.5, 0.5, 0.5, 0.25), source(1, 1, 1, 1, 1, 0)
    for term in ('fields["z"]', 'fields["F"]', "op.operator(later[1])"):
        assert term in full
        assert term not in euler


def test_an_explicit_driver_has_no_iteration():
    assert "iterate" in source(1, 0.5, 1, 1, 1, 0)
    assert "iterate" not in source(1, 0, 1, 1, 1, 0)


def test_absent_loads_are_left_out():
    assert "flux" in source(1, 1, 1, 1, 1, 0, absent=())
    bare = source(0.5, 0.5, 0.5, 0.5, 0.5, 0.25, absent=("F", "G"))
    assert not any(word in bare for word in ("flux", "driver", "iterate"))


def test_the_printed_stiff_term():
    trapezoid, term = (0.5, 0.5, 0.5, 0.5, 0.5, 0.25), "op.operator(later[1]) @ z1"
    assert term in source(*trapezoid, stiff_term="z") and term not in source(*trapezoid)


def test_schemes_that_cannot_run():
    with pytest.raises(bs.SchemeError, match="free symbols a"):
        source(sp.Symbol("a"), 1, 1, 1, 1, 0)
    with pytest.raises(bs.SchemeError, match="does not determine z"):
        source(1, 1, 1, 1, 0, 0)
