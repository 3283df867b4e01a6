from concurrent.futures import ThreadPoolExecutor

import torch

from torchfej.app.files.pipeline import side_thread


def test_only_a_side_thread_works_alone():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with side_thread() as side, ThreadPoolExecutor(1) as later:
            side.submit(torch.ones, 10**6)
            counts = [each.submit(torch.get_num_threads).result() for each in (side, later)]
        assert [*counts, torch.get_num_threads()] == [1, 3, 3]
    finally:
        torch.set_num_threads(before)
