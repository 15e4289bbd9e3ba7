"""Obstacles, operators in w and sparse grids on real ranks, and resumed on other ones."""

import pickle
from pathlib import Path

import pytest
import ranks

PROGRAM = Path(__file__).with_name("ranks_program.py")


def test_a_run_stopped_on_two_members_resumes_on_two_spatial_ranks(tmp_path):
    alone, shared = tmp_path / "alone", tmp_path / "shared"
    alone.mkdir(), shared.mkdir()
    ranks.run(1, PROGRAM, 1, alone)
    ranks.run(2, PROGRAM, 1, shared, "stop")
    assert sorted(file.stem for file in shared.glob("*.zip")) == ["bond", "front", "put"]
    ranks.run(2, PROGRAM, 2, shared)
    numbers, refusal = pickle.loads((alone / "0.pickle").read_bytes())
    for rank in range(2):
        theirs = pickle.loads((shared / f"{rank}.pickle").read_bytes())
        assert theirs[0] == pytest.approx(numbers, rel=1e-8) and theirs[1] == refusal
