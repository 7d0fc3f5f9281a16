import math
import zlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.numerics.crc import concatenated_crc32
from distrecon.numerics.reductions import UNSHARDED
from distrecon.numerics.sharded_reductions import ShardedReductions
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, Shardings
from tests.shards import on_threads

sides, axes, workers = st.integers(1, 9), st.integers(-3, -1), st.integers(1, 5)


def part(values, sharding, rank):
    span = sharding.spans[rank]
    return values.movedim(sharding.axis, 0)[span.start : span.stop].movedim(0, sharding.axis)


@given(st.tuples(sides, sides, sides), axes, axes, workers, st.integers(0, 4))
def test_resharding_gives_each_worker_its_part_of_the_whole(shape, first, second, count, halo):
    whole = torch.arange(math.prod(shape), dtype=torch.float32).view(shape)
    source = Sharding.even(first, shape[first], count)
    target = Sharding.even(second, shape[second], count).with_halo(halo, 1)
    found = on_threads(count, lambda c: c.reshard(part(whole, source, c.rank), source, target))
    for rank, values in enumerate(found):
        assert torch.equal(values, part(whole, target, rank))


@given(st.binary(max_size=300), st.binary(max_size=300))
def test_two_crcs_combine_to_that_of_the_concatenation(first, second):
    combined = concatenated_crc32(zlib.crc32(first), zlib.crc32(second), len(second))
    assert combined == zlib.crc32(first + second)


@pytest.mark.parametrize("axis", [SLICES, ROWS])
def test_the_reductions_of_shards_equal_those_of_the_whole(axis):
    shape, frames = (2, 7, 301, 5), torch.randn(5, 301, 5)
    frames[1, 200] = torch.nan
    volume, rows = Sharding.even(axis, shape[axis], 3), Sharding.even(ROWS, 301, 3)

    def reduced(reduce, frames, like):
        numbers = reduce.max(frames.max()), reduce.mean(frames), reduce.checksum(frames)
        tensors = reduce.sample(frames, 500), reduce.frame_medians(frames)
        return numbers, tensors, reduce.random_normal(like)

    def on_shard(communicator):
        reduce = ShardedReductions(communicator, Shardings(volume, rows, rows, volume), shape)
        like = part(torch.empty(shape), volume, communicator.rank)
        return reduced(reduce, part(frames, rows, communicator.rank), like)

    numbers, tensors, noise = reduced(UNSHARDED, frames, torch.empty(shape))
    for rank, found in enumerate(on_threads(3, on_shard)):
        assert found[0][:2] == pytest.approx(numbers[:2], rel=1e-4, nan_ok=True)
        assert found[0][2] == numbers[2]
        torch.testing.assert_close(found[1], tensors, rtol=0, atol=0, equal_nan=True)
        assert torch.equal(found[2], part(noise, volume, rank))


def test_an_inner_product_keeps_its_digits_over_a_large_volume():
    values = torch.full([2**24], 1.1)
    assert UNSHARDED.dot(values, values) == pytest.approx(2**24 * 1.21, rel=5e-5)
