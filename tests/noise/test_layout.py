from pathlib import Path

import numpy as np
import ranks


def test_spatial_ranks_draw_the_same_samples(tmp_path):
    for count in (1, 2):
        ranks.run(count, Path(__file__).with_name("layout_program.py"), tmp_path / str(count))
    serial, parallel = (np.load(tmp_path / f"{count}.npz") for count in (1, 2))
    assert len(serial) == 12
    for name, values in serial.items():
        np.testing.assert_allclose(parallel[name], values, rtol=0, atol=1e-7, err_msg=name)
