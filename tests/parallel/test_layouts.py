import pickle
from pathlib import Path

import numpy as np
import pytest
import ranks

PROGRAM = Path(__file__).with_name("layout_program.py")


def results(members, spatial, folder):
    ranks.run(members * spatial, PROGRAM, spatial, folder)
    return [pickle.loads((folder / f"{r}.pickle").read_bytes()) for r in range(members * spatial)]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return results(1, 1, tmp_path_factory.mktemp("serial"))[0][0]


@pytest.mark.parametrize(("members", "spatial"), [(1, 2), (2, 2), (3, 1)])
def test_every_rank_has_the_serial_answer_and_the_same_errors(serial, members, spatial, tmp_path):
    found = results(members, spatial, tmp_path)
    expected = {
        "NaN on one member": "SolveError: the driver is NaN or infinite at t = 0.1, w = [",
        "step limit": "SchemeError: the step dt = 0.25 is past",
        "unknown subdomain": "ProblemError: unknown subdomain 9",
        "mesh on the world": "comm=ensemble.comm" if members > 1 else "no error",
        "unlike steps": "the same steps" if members > 1 else "no error",
        "unlike meshes": "the same mesh" if members > 1 else "no error",
    }
    for fields, messages, (sent, modelled) in found:
        assert sent == modelled and (sent[1] > 0) == (members > 1)
        for case, parts in serial.items():
            for ours, theirs in zip(fields[case], parts, strict=True):
                size = max(np.abs(theirs).max(), np.abs(parts[0]).max())
                np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * size, err_msg=case)
        assert messages == found[0][1]
        for case, text in expected.items():
            assert text in messages[case]


def test_memory_is_flat_over_ten_thousand_steps_in_parallel():
    ranks.run(2, Path(__file__).with_name("memory_program.py"))


def test_a_rank_may_have_no_cells():
    ranks.run(2, Path(__file__).with_name("one_cell_program.py"))
