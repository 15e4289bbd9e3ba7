import json
from pathlib import Path

import pytest
import ranks


def test_systems_give_the_same_numbers_on_two_spatial_ranks(tmp_path):
    program = Path(__file__).with_name("systems_program.py")
    one, two = (
        json.loads(ranks.run(count, program, count, tmp_path / str(count)).stdout.splitlines()[-1])
        for count in (1, 2)
    )
    assert two == pytest.approx(one, rel=1e-8)
