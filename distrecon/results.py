"""What the public functions return.

The code that draws them is imported on first use, because workers have no need of Matplotlib.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.io.lazy import DaskArray, lazy_array
from distrecon.io.volume import open_volume
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid


@dataclass(frozen=True)
class Volume:
    """A volume in memory. Triples are (z, y, x)."""

    values: Floats
    """The voxels as float32, with the axes (c, z, y, x)."""
    channels: tuple[str, ...]
    voxel_um: tuple[float, float, float]
    origin_um: tuple[float, float, float]
    """The centre of the first voxel."""
    calibrated: bool = True
    """False if the pixel's size is unknown. Lengths are then in pixels, not in micrometres."""

    def __getitem__(self, channel: str) -> Floats:
        """Return the channel with this label, as (z, y, x)."""
        by_label: dict[str, Floats] = dict(zip(self.channels, self.values, strict=True))
        return by_label[channel]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size along (c, z, y, x)."""
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype, copy=copy)

    def as_dask(self) -> DaskArray:
        """Return `values` as a Dask array (c, z, y, x), with a chunk for each slice."""
        return lazy_array(self.values)

    def __repr__(self) -> str:
        voxel = ", ".join(f"{side:.4g}" for side in self.voxel_um)
        return f"Volume(shape={self.values.shape}, channels={self.channels}, voxel_um=({voxel}))"

    def _repr_html_(self) -> str:
        from distrecon.report.notebook import render_volume

        return render_volume("Volume", self.values, self._grid, {})

    @property
    def _grid(self) -> Grid:
        return Grid(self.channels, self.voxel_um, self.origin_um, self.calibrated)


@dataclass(frozen=True)
class Reconstruction:
    """A volume, and the facts of the run that made it."""

    _source: Volume | Callable[[], Volume]
    """The volume if it is in memory, or else the function that reads it from the output."""
    summary: dict[str, Any]
    """What `distrecon reconstruct --json` prints. docs/command-line.md lists its keys."""
    _output: str = ""
    """Where the volume is stored, if anywhere."""

    @functools.cached_property
    def volume(self) -> Volume:
        """The volume. One that was solved in parts is read from the output on first use."""
        return self._source if isinstance(self._source, Volume) else self._source()

    def as_dask(self) -> DaskArray:
        """Return the voxels as a Dask array (c, z, y, x), which reads from the output, if any."""
        return lazy_array(open_volume(self._output)) if self._output else self.volume.as_dask()

    def __repr__(self) -> str:
        output = f", output={self._output!r}" if self._output else ""
        doubts = len(self.summary["doubts"])
        return f"Reconstruction({_outcome(self.summary)}, doubts={doubts}{output})"

    def _repr_html_(self) -> str:
        from distrecon.report.notebook import render_volume

        if isinstance(held := vars(self).get("volume", self._source), Volume):
            return render_volume("Reconstruction", held.values, held._grid, self.summary)
        stored = open_volume(self._output)
        return render_volume("Reconstruction", stored, stored.grid, self.summary)


@dataclass(frozen=True)
class Batch:
    """What became of several scans that were reconstructed into one folder."""

    results: dict[str, Reconstruction]
    """By name, the scans whose volumes are there. A volume is read on first use."""
    summary: dict[str, Any]
    """What `distrecon reconstruct --json` prints. docs/batches.md lists its keys."""

    def __repr__(self) -> str:
        failed = [scan["name"] for scan in self.summary["scans"] if scan["status"] == "failed"]
        return f"Batch(results={list(self.results)}, failed={failed})"


@dataclass(frozen=True)
class Estimate:
    """What `denoise`, `deblur`, `inpaint` and `solve` find, and the facts of the run."""

    values: Floats
    """The result as float32, in the shape of the image or of the unknowns."""
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"Estimate(shape={self.values.shape}, {_outcome(self.summary)})"

    def _repr_html_(self) -> str:
        from distrecon.report.notebook import render_estimate

        return render_estimate(self.values, self.summary)


def _outcome(summary: dict[str, Any]) -> str:
    return f"iterations={summary['iterations']}, stop_reason={summary['stop_reason']!r}"
