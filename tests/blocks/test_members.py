import pytest
import ranks
from blocks import members_program as program


@pytest.mark.parametrize("kind", ["unsymmetric", "saddle point", "pivoting"])
def test_products_and_solves_agree_with_dense_algebra(kind):
    program.check_solves(kind)


def test_solver_parameters_serve_each_member():
    program.check_solves("unsymmetric", {"ksp_type": "gmres", "pc_type": "ilu"})


def test_singular_and_infinite_members_are_named_and_spoil_no_other():
    program.check_bad_members()


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("mixed", [False, True])
def test_assembly_agrees_with_firedrake(mixed, fast):
    program.check_assembly(mixed, fast)


def test_an_operator_that_depends_on_the_member():
    program.check_operator()


def test_newton_solves_for_all_stalled_members_at_once():
    program.check_newton()


def test_the_same_on_spatial_ranks():
    ranks.run(2, program.__file__)
