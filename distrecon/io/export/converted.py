"""A stored volume as it is exported: cut to a box, masked, and scaled to grey levels."""

import functools
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Progress
from distrecon.io.export.options import ExportOptions, ValueRange
from distrecon.io.volume import StoredVolume, display_range, sample_of
from distrecon.numerics.arrays import Floats
from distrecon.operators.box import box_span, box_spans


class ConvertedVolume:
    """The voxels (c, z, y, x) of an export. Only one slice is in memory at a time."""

    def __init__(self, stored: StoredVolume, options: ExportOptions, progress: Progress) -> None:
        """Refuse a box or a circle that the volume does not have. No voxel is read yet."""
        self._stored, self._range, self._progress = stored, options.range, progress
        self.box = box_spans(options.box, stored.shape[1:])
        self.shape = (stored.shape[0], *(span.stop - span.start for span in self.box))
        self.dtype = np.dtype(options.dtype).newbyteorder("<")
        self.record, whole = stored.record, stored.grid
        z, y, x = (
            origin + span.start * side
            for origin, span, side in zip(whole.origin_um, self.box, whole.voxel_um, strict=True)
        )
        self.grid = replace(whole, origin_um=(z, y, x))
        self._inside = self._circle() if options.circle else np.ones(self.shape[2:], bool)
        self._clipped = [0] * self.shape[0]

    @property
    def size_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    @property
    def top_level(self) -> int | None:
        """The highest grey level, or None if the values themselves are written."""
        return None if self.dtype.kind == "f" else int(np.iinfo(self.dtype).max)

    @functools.cached_property
    def ranges(self) -> list[ValueRange]:
        """Each channel's window. There is none for floats, unless one was given."""
        if self._range:
            return [self._range] * self.shape[0]
        return [self._robust_range(c) for c in range(self.shape[0])] if self.top_level else []

    @property
    def clipped(self) -> list[float]:
        """The share of each channel's unmasked voxels that `planes` found outside its window."""
        return [count / (self.shape[1] * int(self._inside.sum())) for count in self._clipped]

    def scale_lines(self) -> list[str]:
        """Return the lines "key=value" from which a reader can recover the values."""
        named = zip(self.grid.channels, self.ranges, strict=False)
        lines = [f"range_{channel}={window}" for channel, window in named]
        return lines + [f"top_level={self.top_level}"] * bool(self.top_level)

    def planes(self) -> Iterator[NDArray[Any]]:
        """Yield each slice of each channel in turn. Masked voxels are stored as 0."""
        for channel in range(self.shape[0]):
            self._clipped[channel] = 0
            for plane in self._read(channel, "Exporting"):
                values = self._windowed(plane, channel) if self.ranges else plane
                yield np.where(self._inside, values, 0).astype(self.dtype, copy=False)

    def _windowed(self, plane: Floats, channel: int) -> NDArray[Any]:
        low, high = self.ranges[channel]
        values = np.clip(plane.astype(np.float64), low, high)
        self._clipped[channel] += int(np.count_nonzero((values != plane) & self._inside))
        return np.rint((values - low) / (high - low) * self.top_level) if self.top_level else values

    def _read(self, channel: int, stage: str) -> Iterator[Floats]:
        (depth, rows, columns), (channels, slices) = self.box, self.shape[:2]
        for z in range(slices):
            plane = self._stored[channel, depth.start + z, rows, columns]
            self._progress(stage, channel * slices + z + 1, channels * slices)
            yield plane

    def _robust_range(self, channel: int) -> ValueRange:
        planes = self._read(channel, "Choosing the window")
        samples = np.stack([sample_of(each[self._inside], self.shape[1]) for each in planes])
        usual = samples[:, :-2]  # each slice's extremes come last, and would count too much
        low, high = display_range(usual)
        if not ((usual > low) & (usual <= high)).any():  # nearly all voxels have one value
            low, high = float(samples.min()), float(samples.max())
        return ValueRange(low, high if high > low else low + max(abs(low), 1))

    def _circle(self) -> NDArray[np.bool_]:
        """Return which voxels of a slice lie in the largest circle of the run's whole grid."""
        whole, solved = self._stored.grid, self.record.get("parameters", {}).get("box")
        corner = whole.origin_um[2] - box_span(solved, 2, sys.maxsize).start * whole.voxel_um[2]
        if corner >= 0:  # the axis is at y = x = 0
            raise InputError(
                "--circle is for a sample that turned about an axis, as in CT and ODT, and this "
                "volume has no such axis. Drop it."
            )
        y, x = (
            self.grid.origin_um[axis] + whole.voxel_um[axis] * np.arange(self.shape[axis + 1])
            for axis in (1, 2)
        )
        inside: NDArray[np.bool_] = np.hypot(y[:, None], x) <= whole.voxel_um[2] / 2 - corner
        if not inside.any():
            raise InputError("--box lies wholly outside the scanned circle. Drop --circle.")
        return inside
