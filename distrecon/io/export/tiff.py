"""Write a volume as one OME-TIFF, or as a folder with a TIFF for each slice."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from distrecon.io import signatures
from distrecon.io.export.converted import ConvertedVolume

_LARGEST_SIGNED = 2**31 - 1  # some readers take a TIFF's offsets and fractions as signed
_LEAST_DIGITS = 4


def write_ome_tiff(volume: ConvertedVolume, path: Path) -> None:
    """Write one file with two descriptions: OME's readers take the first, and ImageJ the last."""
    channels, slices = volume.shape[:2]
    stack = [f"images={channels * slices}", f"slices={slices}"]
    if channels > 1:  # ImageJ's channels alternate, and only its time points follow one another
        stack += [f"frames={channels}", "hyperstack=true"]
    with tifffile.TiffWriter(
        path, ome=False, byteorder="<", bigtiff=volume.size_bytes > _LARGEST_SIGNED
    ) as file:
        file.write(
            # As bytes, because NumPy can lose the end of a file on a full disk in silence.
            (plane.tobytes() for plane in volume.planes()),
            software=signatures.export_software(),
            shape=volume.shape,
            description=_ome_description(volume),
            metadata={},  # tifffile's own description follows, and holds the place of ImageJ's
            **_page_options(volume),
        )
        file.overwrite_description(_imagej_description(volume, range(channels), 0, stack))


def write_slices(volume: ConvertedVolume, folder: Path) -> None:
    """Write CHANNEL_Z.tif for each slice, where Z counts the slices of the uncut volume."""
    folder.mkdir()
    (channels, slices), depth = volume.shape[:2], volume.box[0]
    digits = max(_LEAST_DIGITS, len(str(depth.stop - 1)))
    for (channel, z), plane in zip(np.ndindex(channels, slices), volume.planes(), strict=True):
        label = re.sub(r"\W", "_", volume.grid.channels[channel], flags=re.ASCII)
        path = folder / f"{label}_{depth.start + z:0{digits}}.tif"
        mark = signatures.slice_mark(path.name, channels * slices)
        with tifffile.TiffWriter(path, byteorder="<") as file:
            file.write(
                iter([plane.tobytes()]),
                software=signatures.export_software(),
                shape=plane.shape,
                metadata=None,
                description=_imagej_description(volume, range(channel, channel + 1), z, [mark]),
                **_page_options(volume),
            )


def _page_options(volume: ConvertedVolume) -> dict[str, Any]:
    """Return the tags of a page. As in ImageJ's own files, the description names the unit."""
    _, height, width = volume.grid.voxel_um
    return {
        "dtype": volume.dtype,
        "photometric": "minisblack",
        "rowsperstrip": volume.shape[2],
        "resolution": (_per_unit(width), _per_unit(height)),
        "resolutionunit": "NONE",
    }


def _per_unit(side: float) -> tuple[int, int]:
    ratio = Fraction(1 / side).limit_denominator(max(int(_LARGEST_SIGNED * min(side, 1) / 2), 1))
    return ratio.numerator, ratio.denominator


def _imagej_description(volume: ConvertedVolume, channels: range, z: int, more: list[str]) -> str:
    """Return the text that gives ImageJ the scale of these channels, from the slice z onwards."""
    grid = volume.grid
    lines = ["ImageJ=1.11a", *more, f"unit={'micron' if grid.calibrated else 'pixel'}"]
    lines.append(f"spacing={grid.voxel_um[0]!r}")
    for axis, origin, side, first in zip(
        "zyx", grid.origin_um, grid.voxel_um, (z, 0, 0), strict=True
    ):
        lines.append(f"{axis}origin={0.0 - origin / side - first:.9g}")  # in voxels
    # ImageJ has one straight line from grey levels to values, for all channels of a file.
    if volume.top_level and len(windows := {volume.ranges[each] for each in channels}) == 1:
        low, high = windows.pop()
        lines += ["cf=0", f"c0={low!r}", f"c1={(high - low) / volume.top_level!r}", "vunit=value"]
    text = "\n".join([*lines, *volume.scale_lines(), ""])
    return text.encode("ascii", "backslashreplace").decode()


def _ome_description(volume: ConvertedVolume) -> bytes:
    grid, (channels, slices) = volume.grid, volume.shape[:2]
    depths = [grid.origin_um[0] + z * grid.voxel_um[0] for z in range(slices)] * channels
    positions = {
        "Z": depths,
        "Y": [grid.origin_um[1]] * len(depths),
        "X": [grid.origin_um[2]] * len(depths),
    }
    unit = "µm" if grid.calibrated else "pixel"
    metadata: dict[str, Any] = {
        **({"Description": " ".join(volume.scale_lines())} if volume.ranges else {}),
        "Channel": {"Name": list(grid.channels)},
        **{f"PhysicalSize{axis}": side for axis, side in zip("ZYX", grid.voxel_um, strict=True)},
        **{f"PhysicalSize{axis}Unit": unit for axis in "ZYX"},
        "Plane": {
            **{f"Position{axis}": values for axis, values in positions.items()},
            **{f"Position{axis}Unit": [unit] * len(depths) for axis in positions},
        },
    }
    ome = tifffile.OmeXml(Creator=signatures.export_software())
    pages = (channels * slices, 1, 1, volume.shape[2], volume.shape[3], 1)
    ome.addimage(volume.dtype, volume.shape, pages, axes="CZYX", **metadata)
    return ome.tostring(declaration=True).encode()
