from concurrent.futures import ThreadPoolExecutor

from bspdefd._blocks.kernels.native import scratch


def test_a_thread_neither_shares_nor_frees_the_work_array_of_another():
    own = scratch(10)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(scratch, 10).result() != own
        pool.submit(scratch, 10**5).result()
    assert scratch(10) == own
