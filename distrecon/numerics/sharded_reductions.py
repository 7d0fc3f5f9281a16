"""The reductions of a worker that holds one shard. Each equals that of a single process."""

import math
import zlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from distrecon.numerics import arrays, devices
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.crc import concatenated_crc32
from distrecon.numerics.reductions import UNSHARDED, Reductions, drawn_indices, seeded_generator
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, Shardings

# torch makes normal numbers 16 at a time, so draws in multiples of that continue one sequence.
_RANDOM_LINES = 16 * 64


class ShardedReductions(Reductions):
    """`Reductions` over the shards of a volume with this whole shape, and of its frames."""

    def __init__(
        self, communicator: Communicator, shardings: Shardings, shape: Sequence[int]
    ) -> None:
        self._communicator, self._shape = communicator, shape
        self._volume, self._rows = shardings.volume, shardings.frames
        self._slices = Sharding.even(SLICES, shape[SLICES], communicator.size)

    def device_sum(self, part: Tensor) -> Tensor:
        return self._communicator.all_reduce(part.to(torch.float64, copy=True)[None])[0]

    def device_max(self, part: Tensor) -> Tensor:
        return self._communicator.all_reduce(part.to(torch.float64, copy=True)[None], "max")[0]

    def sum(self, part: float | Tensor) -> float:
        return float(
            self._communicator.all_reduce(torch.tensor([float(part)], dtype=torch.float64))
        )

    def sums(self, parts: Tensor) -> Tensor:
        return self._communicator.all_reduce(parts.cpu())

    def max(self, part: float | Tensor) -> float:
        flagged = [0.0, 1.0] if math.isnan(part) else [float(part), 0.0]
        largest, any_nan = self._communicator.all_reduce(
            torch.tensor(flagged, dtype=torch.float64), "max"
        ).tolist()
        return math.nan if any_nan else float(largest)

    def sample(self, frames: Tensor, count: int) -> Tensor:
        shape = len(frames), self._rows.size, frames.shape[2]
        own = self._communicator.own(self._rows)
        drawn = devices.resident(drawn_indices(math.prod(shape), count), frames.device)
        frame, row, column = (
            drawn // math.prod(shape[1:]),
            drawn // shape[2] % shape[1],
            drawn % shape[2],
        )
        values = frames.new_zeros(len(drawn))
        if own:
            held = frames[frame, (row - own.start).clamp_(0, len(own) - 1), column]
            values = held.where((row >= own.start) & (row < own.stop), values)
        return self._communicator.all_reduce(values)

    def frame_medians(self, frames: Tensor) -> Tensor:
        return plane_statistics(UNSHARDED.frame_medians, frames, self._rows, self._communicator)

    def random_normal(self, like: Tensor) -> Tensor:
        """Draw the whole volume's numbers, a few lines at a time, and keep those of this shard."""
        result, generator, kept = arrays.empty(like.shape), seeded_generator(), 0
        lines, own = math.prod(self._shape[:-1]), self._communicator.own(self._volume)
        starts = range(0, max(lines - _RANDOM_LINES, 0) + 1, _RANDOM_LINES)  # the last is longest
        for start, stop in zip(starts, [*starts[1:], lines], strict=True):
            drawn = torch.randn(stop - start, self._shape[-1], generator=generator)
            place = torch.unravel_index(torch.arange(start, stop), self._shape[:-1])
            along = place[self._volume.axis + 1]
            drawn = drawn[(along >= own.start) & (along < own.stop)]
            result.flatten(0, -2)[kept : (kept := kept + len(drawn))] = drawn
        return result.to(like.device)

    def checksum(self, frames: Tensor) -> int:
        own = [zlib.crc32(part.tobytes()) for part in frames.cpu().numpy()]
        whole, row_bytes = 0, frames.element_size() * frames.shape[2]
        for parts in self._communicator.all_gather(torch.tensor(own)).T.tolist():
            for part, rows in zip(parts, self._rows.spans, strict=True):
                whole = concatenated_crc32(whole, part, len(rows) * row_bytes)
        return whole

    def whole_frames(self, frames: Tensor) -> Tensor:
        return self._communicator.gather(frames, self._rows)

    def middle_rows(self, frames: Tensor) -> Tensor:
        own, middle = self._communicator.own(self._rows), self._rows.size // 2
        if middle in own:
            return self.sums(frames[:, middle - own.start].to("cpu", copy=True))
        return self.sums(torch.zeros(len(frames), frames.shape[2]))

    def to_slices(self, volume: Tensor) -> Tensor:
        return self._communicator.reshard(volume, self._volume, self._slices)

    def from_slices(self, slices: Tensor) -> Tensor:
        return self._communicator.reshard(slices, self._slices, self._volume)


def plane_statistics(
    statistic: Callable[[Tensor], Tensor],
    planes: Tensor,
    rows: Sharding,
    communicator: Communicator,
) -> Tensor:
    """Return a number for each whole plane, given this worker's rows as (plane, row, column).

    `statistic` takes whole planes, of which each worker holds one at a time.
    """
    assert rows.axis == ROWS
    found = planes.new_zeros(len(planes))
    for some, numbers in zip(
        planes.split(communicator.size), found.split(communicator.size), strict=True
    ):
        by_plane = Sharding.even(-3, len(some), communicator.size)
        whole = communicator.reshard(some, rows, by_plane)
        if own := communicator.own(by_plane):
            numbers[own.start : own.stop] = statistic(whole)
    return communicator.all_reduce(found)
