"""The real 2D Fourier transform of planes of which each worker holds some rows."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.idt.operators.half_plane import HalfPlane, Limits, SpectrumFunction
from distrecon.modalities.idt.operators.passband_kernels import Spectrum
from distrecon.numerics import arrays, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.communicator import Communicator, Message
from distrecon.numerics.sharding import ROWS, Sharding, as_slice

_BATCH_PIXELS = 2**22  # of one worker, in one transpose; each message has a cost of its own


class _Batch:
    """Some planes half way through their transform, on both sides of the transpose.

    Each array is (row, channel, column), with the planes' columns side by side. So whatever goes
    from one worker to another is contiguous.
    """

    def __init__(
        self, widths: dict[int, int], channels: int, rows: Sharding, communicator: Communicator
    ) -> None:
        """`widths` gives the number of columns that all workers share, by the plane's index."""
        self.widths, self._rank, self._workers = widths, communicator.rank, communicator.size
        counts = [
            [len(range(r, w, self._workers)) for w in widths.values()] for r in range(self._workers)
        ]
        self._edges = np.pad(np.cumsum(counts, axis=1), [(0, 0), (1, 0)]).tolist()
        self._places = {index: place for place, index in enumerate(widths)}

        def allocate(height: int, rank: int) -> Tensor:
            return torch.view_as_complex(arrays.empty((height, channels, self._edges[rank][-1], 2)))

        self._own = allocate(rows.size, self._rank)
        self.by_column = [(r, self._own[as_slice(span)]) for r, span in enumerate(rows.spans)]
        """Each worker's rows of this worker's columns."""
        self.by_row = [
            (r, part if r == self._rank else allocate(len(communicator.own(rows)), r))
            for r, part in self.by_column
        ]
        """This worker's rows of each worker's columns."""

    def own_columns(self, index: int) -> Spectrum:
        """Return a view of all rows of this worker's columns of one plane."""
        return self._part(self._own, self._rank, index)

    def own_rows(self, index: int) -> list[tuple[slice, Spectrum]]:
        """Return each worker's columns of one plane, with a view of this worker's rows of them."""
        return [
            (slice(rank, self.widths[index], self._workers), self._part(part, rank, index))
            for rank, part in self.by_row
        ]

    def _part(self, values: Tensor, rank: int, index: int) -> Spectrum:
        place = self._places[index]
        return values.numpy()[..., self._edges[rank][place] : self._edges[rank][place + 1]]


@dataclass(frozen=True)
class ShardedHalfPlane(HalfPlane):
    """The transform along x of a worker's rows, a transpose, and the transform along y.

    A worker's spectra have the axes (column, row). It takes every n-th column, because most of the
    work lies at the low frequencies. Columns beyond a plane's limit are zero, and are never sent.
    """

    communicator: Communicator
    most_cycles: float
    """The highest limit of any plane."""

    @property
    def plane_shape(self) -> tuple[int, int]:
        return len(self.communicator.own(self._by_row)), self.columns

    def cycles(self) -> NDArray[np.float64]:
        columns = np.fft.rfftfreq(self.columns)[self._columns(self.communicator.rank)]
        return np.reshape(np.meshgrid(np.fft.fftfreq(self.rows), columns), (2, -1))

    def for_each_spectrum(self, planes: Floats, use: SpectrumFunction, limits: Limits) -> None:
        def along_x(batch: _Batch, index: int) -> None:
            half = scipy.fft.rfft(planes[:, index], norm="ortho").swapaxes(0, 1)
            for columns, part in batch.own_rows(index):
                part[:] = half[..., columns]

        def along_y(batch: _Batch, index: int) -> None:
            channels = np.moveaxis(batch.own_columns(index), 0, -1)
            use(index, *(self._flattened(scipy.fft.fft(each, norm="ortho")) for each in channels))

        self._in_batches(len(planes), limits, along_x, lambda b: (b.by_row, b.by_column), along_y)

    def fill_planes(self, planes: Floats, fill: SpectrumFunction, limits: Limits) -> None:
        def along_y(batch: _Batch, index: int) -> None:
            own = batch.own_columns(index)
            for channel, half in enumerate(self._filled(fill, index, len(planes))):
                own[:, channel] = scipy.fft.ifft(half[: own.shape[-1]].T, axis=0, norm="ortho")

        def along_x(batch: _Batch, index: int) -> None:
            half = np.empty((len(planes), self.plane_shape[0], self.columns // 2 + 1), np.complex64)
            half[..., batch.widths[index] :] = 0
            for columns, part in batch.own_rows(index):
                half[..., columns] = part.swapaxes(0, 1)
            planes[:, index] = scipy.fft.irfft(half, self.columns, norm="ortho")

        self._in_batches(len(planes), limits, along_y, lambda b: (b.by_column, b.by_row), along_x)

    def _in_batches(
        self,
        channels: int,
        limits: Limits,
        before: Callable[[_Batch, int], None],
        messages: Callable[[_Batch], tuple[Sequence[Message], Sequence[Message]]],
        after: Callable[[_Batch, int], None],
    ) -> None:
        """Work on each plane before and after its transpose. One batch travels meanwhile."""
        communicator, travelling = self.communicator, list[tuple[_Batch, Callable[[], None]]]()
        size = _BATCH_PIXELS * communicator.size // (channels * self.rows * self.columns)
        count = math.ceil(len(limits) / max(size, communicator.threads))

        def finish() -> None:
            batch, wait = travelling.pop(0)
            wait()
            threads.for_each(functools.partial(after, batch), list(batch.widths))

        for indices in Sharding.even(0, len(limits), count).spans:
            widths = {
                i: count_columns(self.columns, min(limits[i], self.most_cycles)) for i in indices
            }
            batch = _Batch(widths, channels, self._by_row, communicator)
            threads.for_each(functools.partial(before, batch), indices)
            travelling.append((batch, communicator.start_all_to_all(*messages(batch))))
            if len(travelling) > 1:
                finish()
        finish()

    @property
    def _by_row(self) -> Sharding:
        return Sharding.even(ROWS, self.rows, self.communicator.size)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(range(self.columns)[self._columns(self.communicator.rank)]), self.rows

    def _columns(self, rank: int) -> slice:
        return slice(rank, count_columns(self.columns, self.most_cycles), self.communicator.size)

    def _fft(self, planes: Tensor) -> Tensor:
        half = torch.fft.rfft(planes, norm="ortho").movedim(ROWS, 0)
        own = half.new_empty((self.rows, *half.shape[1:-1], self._shape[0]))
        self.communicator.all_to_all(self._columns_of_each(half), self._rows_of_each(own))
        return torch.fft.fft(own.movedim(0, -1), norm="ortho")  # type: ignore[no-any-return]

    def _ifft(self, spectra: Tensor) -> Tensor:
        own = torch.fft.ifft(spectra, norm="ortho").movedim(-1, 0)
        half = spectra.new_zeros((self.plane_shape[0], *spectra.shape[:-2], self.columns // 2 + 1))
        self.communicator.all_to_all(self._rows_of_each(own), self._columns_of_each(half))
        return torch.fft.irfft(half.movedim(0, ROWS), self.columns, norm="ortho")  # type: ignore[no-any-return]

    def _rows_of_each(self, own: Tensor) -> list[Message]:
        return [(rank, own[as_slice(rows)]) for rank, rows in enumerate(self._by_row.spans)]

    def _columns_of_each(self, half: Tensor) -> list[Message]:
        return [(rank, half[..., self._columns(rank)]) for rank in range(self.communicator.size)]


def count_columns(columns: int, most_cycles: float) -> int:
    """Return how many columns of a half plane lie at or below this frequency."""
    return min(math.floor(most_cycles * columns), columns // 2) + 1
