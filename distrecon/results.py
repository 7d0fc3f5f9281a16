"""What the public functions return."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from distrecon.numerics.arrays import Floats


@dataclass(frozen=True)
class Volume:
    """A volume in memory. Triples are (z, y, x)."""

    values: Floats = field(repr=False)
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


@dataclass(frozen=True)
class Reconstruction:
    """A volume, and the facts of the run that made it."""

    _load: Callable[[], Volume] = field(repr=False)
    summary: dict[str, Any]
    """What `distrecon reconstruct --json` prints. docs/command-line.md lists its keys."""

    @functools.cached_property
    def volume(self) -> Volume:
        """The volume. One that was solved in parts is read from the output on first use."""
        return self._load()


@dataclass(frozen=True)
class Estimate:
    """What `denoise`, `deblur`, `inpaint` and `solve` find, and the facts of the run."""

    values: Floats = field(repr=False)
    """The result as float32, in the shape of the image or of the unknowns."""
    summary: dict[str, Any]
