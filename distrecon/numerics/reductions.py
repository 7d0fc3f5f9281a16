"""Every number that depends on a whole volume, or on a whole block of frames."""

import math
import zlib

import torch
from torch import Tensor

from distrecon.numerics import arrays

# A CPU adds up a float32 product in a few long runs. Over a whole volume that loses three digits,
# and how many depends on the threads and the shards.
_DOT_CHUNK = 2**17


class Reductions:
    """Turns the arrays that this process holds into numbers that hold for the whole problem.

    Solvers and losses take every such number from here, and pass a prior's value through it. What
    depends on one slice or patch alone stays with its owner. In this class the process holds
    everything, and in `ShardedReductions` it holds a shard.
    """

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
        return frames.flatten()[drawn_indices(frames.numel(), count).to(frames.device)]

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
        return self.sum(values.nansum()) / (self.sum((~values.isnan()).sum()) or 1)

    def dot(self, first: Tensor, second: Tensor) -> float:
        """Return the inner product."""
        size = _DOT_CHUNK if first.is_cpu else first.numel() + 1
        chunks = (each.reshape(-1).split(size) for each in (first, second))
        return self.sum(sum(float(a @ b) for a, b in zip(*chunks, strict=True)))

    def norm(self, values: Tensor) -> float:
        """Return the Euclidean norm."""
        return math.sqrt(self.dot(values, values))

    def distance(self, first: Tensor, second: Tensor) -> float:
        """Return ‖first − second‖."""
        return self.norm(arrays.add(first, second, alpha=-1))


UNSHARDED = Reductions()


def drawn_indices(size: int, count: int) -> Tensor:
    """Return `count` indices below `size`, drawn with a fixed seed, or all if there are no more."""
    if size <= count:
        return torch.arange(size)
    return torch.randint(size, [count], generator=seeded_generator())


def seeded_generator() -> torch.Generator:
    """Return a generator of random numbers that gives the same in every run."""
    return torch.Generator().manual_seed(0)
