"""The reductions of a worker that holds one shard. Each equals that of a single process."""

import math
import zlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.crc import concatenated_crc32
from distrecon.numerics.reductions import Reductions, drawn_indices, seeded_generator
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
        frame, row, column = torch.unravel_index(drawn_indices(math.prod(shape), count), shape)
        held, values = (row >= own.start) & (row < own.stop), torch.zeros(len(row))
        values[held] = frames[frame[held], row[held] - own.start, column[held]].cpu()
        return self._communicator.all_reduce(values).to(frames.device)

    def frame_medians(self, frames: Tensor) -> Tensor:
        medians = plane_statistics(
            lambda frame: float(frame.nanmedian()), frames, self._rows, self._communicator
        )
        return medians.to(frames.device)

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
            return self.sums(frames[:, middle - own.start].clone())
        return self.sums(torch.zeros(len(frames), frames.shape[2]))

    def to_slices(self, volume: Tensor) -> Tensor:
        return self._communicator.reshard(volume, self._volume, self._slices)

    def from_slices(self, slices: Tensor) -> Tensor:
        return self._communicator.reshard(slices, self._slices, self._volume)


def plane_statistics(
    statistic: Callable[[Tensor], float], planes: Tensor, rows: Sharding, communicator: Communicator
) -> Tensor:
    """Return a number for each whole plane, given this worker's rows as (plane, row, column).

    Each worker holds one whole plane at a time.
    """
    assert rows.axis == ROWS
    found = torch.zeros(len(planes))
    for some, numbers in zip(
        planes.split(communicator.size), found.split(communicator.size), strict=True
    ):
        by_plane = Sharding.even(-3, len(some), communicator.size)
        whole = communicator.reshard(some, rows, by_plane)
        for index, plane in zip(communicator.own(by_plane), whole, strict=True):
            numbers[index] = statistic(plane)
    return communicator.all_reduce(found)
