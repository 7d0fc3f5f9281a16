"""`make test` gives each process one thread, so these are the tests of the threaded paths."""

import numpy as np
import pytest
import torch

import distrecon
from distrecon.numerics.threads import for_each
from tests import discs
from tests.scans import in_memory, relative_error

PICTURE = np.random.default_rng(0).random((400, 1400), np.float32)


WORK = {
    "idt": lambda: distrecon.reconstruct(in_memory(), iterations=3).volume.values,
    "ct": lambda: (
        distrecon.reconstruct(discs.scan(discs.phantom(40), 40, rows=3), iterations=2).volume.values
    ),
    "cnn": lambda: distrecon.denoise(PICTURE[:40], sigma=0.1).values,
    "pde": lambda: distrecon.denoise(PICTURE, fidelity=1e4, iterations=3).values,
}


@pytest.mark.parametrize("name", WORK)
def test_three_threads_give_the_result_of_one(threads, name):
    threads(1)
    alone = WORK[name]()
    threads(3)
    assert relative_error(WORK[name](), alone) < 1e-5


def test_torch_works_alone_in_the_pools_threads_and_nowhere_else(threads):
    threads(2)
    counts = []
    for_each(lambda _: counts.append(torch.get_num_threads()), range(8))
    assert (set(counts), torch.get_num_threads()) == ({1}, 2)
