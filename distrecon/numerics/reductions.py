"""Every number that depends on a whole volume, or on a whole block of frames."""

import functools
import math
import zlib
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays, devices

# A CPU adds up a float32 product in a few long runs. Over a whole volume that loses three digits,
# and how many depends on the threads and the shards.
_DOT_CHUNK = 2**17
_GPU_DOT_CHUNK = 2**30  # cuBLAS counts in 32 bits


class Reductions:
    """Turns the arrays that this process holds into numbers that hold for the whole problem.

    Solvers and losses take every such number from here, and pass a prior's value through it. What
    depends on one slice or patch alone stays with its owner. In this class the process holds
    everything, and in `ShardedReductions` it holds a shard.

    The methods `device_…` return their number as a float64 tensor, which stays where the arrays
    are. The others wait for the device, so the work on a block must not call them.
    """

    def device_sum(self, part: Tensor) -> Tensor:
        """Return the sum over all shards, given this shard's own sum."""
        return part.double()

    def device_max(self, part: Tensor) -> Tensor:
        """Return the maximum over all shards, given this shard's own, which is not NaN."""
        return part.double()

    def device_mean(self, values: Tensor) -> Tensor:
        """Return the mean of the values that are not NaN, or zero if there are none."""
        return ratio(self.device_sum(values.nansum()), self.device_sum((~values.isnan()).sum()))

    def device_dot(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the inner product."""
        size = _DOT_CHUNK if first.is_cpu else _GPU_DOT_CHUNK
        chunks = (each.reshape(-1).split(size) for each in (first, second))
        parts = torch.stack([a @ b for a, b in zip(*chunks, strict=True)])
        return self.device_sum(parts.sum(dtype=torch.float64))

    def sum(self, part: float | Tensor) -> float:
        """Return the sum over all shards, given this shard's own sum."""
        return float(part)

    def sums(self, parts: Tensor) -> Tensor:
        """Return several sums over all shards at once, on the CPU."""
        return parts.cpu()

    def max(self, part: float | Tensor) -> float:
        """Return the maximum over all shards, given this shard's own. NaN wins over any number."""
        return float(part)

    def sample(self, frames: Tensor, count: int) -> Tensor:
        """Return `count` of the pixels, drawn with a fixed seed, or all if there are no more."""
        return frames.flatten()[
            devices.resident(drawn_indices(frames.numel(), count), frames.device)
        ]

    def frame_medians(self, frames: Tensor) -> Tensor:
        """Return the median of each of the frames (frame, row, column), without their NaNs."""
        return frames.flatten(1).nanmedian(1).values

    def random_normal(self, like: Tensor) -> Tensor:
        """Return a volume of standard normal numbers, which is the same in every call."""
        return torch.randn(like.shape, generator=seeded_generator()).to(like.device)

    def checksum(self, frames: Tensor) -> int:
        """Return the CRC-32 of the frames' bytes."""
        return zlib.crc32(frames.cpu().contiguous().numpy().data)

    def whole_frames(self, frames: Tensor) -> Tensor:
        """Return all rows of a few frames in one process, and no rows in any other."""
        return frames

    def middle_rows(self, frames: Tensor) -> Tensor:
        """Return the middle row of each of the frames, as a new tensor on the CPU."""
        return frames[:, frames.shape[1] // 2].to("cpu", copy=True)

    def to_slices(self, volume: Tensor) -> Tensor:
        """Return this process's share of the volume as whole slices, of which it may have none."""
        return volume

    def from_slices(self, slices: Tensor) -> Tensor:
        """Undo `to_slices`."""
        return slices

    def mean(self, values: Tensor) -> float:
        """Return the mean of the values that are not NaN, or zero if there are none."""
        return float(self.device_mean(values))

    def dot(self, first: Tensor, second: Tensor) -> float:
        """Return the inner product."""
        return float(self.device_dot(first, second))

    def norm(self, values: Tensor) -> float:
        """Return the Euclidean norm."""
        return math.sqrt(self.dot(values, values))

    def distance(self, first: Tensor, second: Tensor) -> float:
        """Return ‖first − second‖."""
        return self.norm(arrays.add(first, second, alpha=-1))

    def norms(self, several: Iterable[Tensor]) -> list[float]:
        """Return the norms of several arrays, for which the device is awaited only once."""
        squares = [self.device_dot(values, values) for values in several]
        return list(map(math.sqrt, devices.read_numbers(squares)))


UNSHARDED = Reductions()


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """Return above / below, where a zero below counts as 1."""
    return above / below.masked_fill(below == 0, 1)


def medians(planes: Tensor) -> Tensor:
    """Return the median of each plane (plane, row, column). It lies midway between two middles."""
    if planes.is_cpu:  # NumPy finds both middles in one pass
        return torch.tensor([float(np.median(plane)) for plane in planes.numpy()])
    values = planes.flatten(1)
    return (values.median(1).values - values.neg().median(1).values) / 2


@functools.lru_cache(maxsize=16)
def drawn_indices(size: int, count: int) -> NDArray[np.int64]:
    """Return `count` indices below `size`, drawn with a fixed seed, or all if there are no more."""
    if size <= count:
        return np.arange(size)
    return torch.randint(size, [count], generator=seeded_generator()).numpy()


def seeded_generator() -> torch.Generator:
    """Return a generator of random numbers that gives the same in every run."""
    return torch.Generator().manual_seed(0)
