from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from malgpro.engines import threads


@pytest.mark.parametrize("runtime", ["within reach", "out of reach"])
def test_a_thread_that_first_uses_pytorch_during_a_fit_is_unaffected(runtime, monkeypatch):
    if runtime == "out of reach":
        monkeypatch.setattr(threads, "_setters", list)
    threads._pool.cache_clear()
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with threads.session():
            assert list(threads.side_by_side(lambda _: torch.get_num_threads(), range(3))) == [1] * 3
            with ThreadPoolExecutor(1) as newcomer:
                assert newcomer.submit(torch.get_num_threads).result() == 3
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
