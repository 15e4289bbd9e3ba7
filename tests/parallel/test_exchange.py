import pytest
import ranks
from parallel import exchange_program as program


@pytest.mark.parametrize("cells", [2, 1100])
def test_expectations_agree_with_kronecker_products(cells):
    program.check_expectations(cells)


def test_nodes_are_numbered_in_lexicographic_order():
    program.check_numbering()


def test_the_same_on_three_ranks_of_which_some_have_no_node_or_no_row():
    ranks.run(3, program.__file__)
