"""The steps around a reconstruction: import, describe, read, export and report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io import stores
from distrecon.io.export.converted import ConvertedVolume
from distrecon.io.export.formats import format_of
from distrecon.io.export.options import ExportOptions
from distrecon.io.inputs import Inputs, recording
from distrecon.io.outputs.kinds import DATASET, FILE
from distrecon.io.outputs.output import Output
from distrecon.io.volume import StoredVolume, open_volume
from distrecon.modalities.sources import Location, Source, files_behind, name_of, open_source
from distrecon.pipeline.check_frames import check_whole
from distrecon.pipeline.destinations import load_volume
from distrecon.planning.resources import own_cores
from distrecon.report.page import render_report
from distrecon.report.views import views_of
from distrecon.results import Volume


@own_cores()
def import_scan(
    source: Source, output: Location, *, overwrite: bool = False, progress: Progress = silent
) -> dict[str, Any]:
    """Check and preprocess raw frames into a dataset.

    Returns what `info` says of it, with the doubts that a reconstruction would begin with.
    """
    notes = Notes()
    with recording() as inputs:
        scan = open_source(source, notes)
    if scan.is_imported:
        raise InputError(f"{source}: this is a dataset already. Give it to reconstruct as it is.")
    target = Output(output, DATASET, overwrite)
    with target.writing(inputs):
        dataset = scan.imported(target.staged, name_of(source), notes, progress)
        calibration = check_whole(dataset, notes, progress)
    return info(target.location) | {"doubts": notes.as_json()["doubts"], "calibration": calibration}


def info(source: Source) -> dict[str, Any]:
    """Describe a scan, a dataset or a volume, without reading its pixels."""
    path, notes = name_of(source), Notes()
    if not isinstance(source, Mapping) and stores.kind_of(path) == "volume":
        return {"kind": "volume", "path": path, **open_volume(path).describe()}
    frames = open_source(source, notes)
    facts = {"kind": "dataset" if frames.is_imported else "scan", "path": path, **frames.describe()}
    return facts | {key: facts.get(key, value) for key, value in notes.as_json().items()}


def read_volume(location: Location) -> Volume:
    """Read a whole OME-Zarr volume that distrecon wrote."""
    return load_volume(stores.normalise(location))


def export(
    volume: Location,
    output: Location,
    *,
    dtype: str = "float32",
    range: str | tuple[float, float] | None = None,
    box: str | Sequence[Any] | None = None,
    circle: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write a volume as one .ome.tif, .h5 or .npy file, or as TIFF slices in a "FOLDER/".

    With the `dtype` uint16 or uint8, the window `range` is spread over the grey levels. By default
    each channel gets a window that holds all but its rarest values. `box` keeps only the voxels
    "Z0:Z1,Y0:Y1,X0:X1", and `circle` stores 0 outside the scanned circle.
    """
    given = {"dtype": dtype, "range": range, "box": box, "circle": circle}
    options = ExportOptions.checked(given, "Options")
    stored = open_volume(stores.normalise(volume))
    converted = ConvertedVolume(stored, options, progress)
    kind, write = format_of(str(output))
    target = Output(output, kind, overwrite)
    with target.writing(_sources(stored, target)):
        stores.need_space(target.staged, converted.size_bytes)
        write(converted, Path(target.staged))
    return {
        "output": target.location,
        "shape": list(converted.shape),
        "channels": list(stored.grid.channels),
        "dtype": options.dtype,
        "range": [list(window) for window in converted.ranges] or None,
        "clipped": converted.clipped,
        "voxel_um": list(converted.grid.voxel_um),
        "origin_um": list(converted.grid.origin_um),
        "calibrated": converted.grid.calibrated,
    }


def write_report(volume: Location, output: Location, *, overwrite: bool = False) -> dict[str, Any]:
    """Write one HTML page about a volume. It needs nothing but the volume."""
    stored = open_volume(stores.normalise(volume))
    target = Output(output, FILE, overwrite)
    if not target.location.lower().endswith((".html", ".htm")):
        raise InputError(f"{target.location}: a report is an HTML file. Name it NAME.html.")
    with target.writing(_sources(stored, target)):
        shown = views_of(stored), stored.shape, stored.grid, Path(stored.location).name
        Path(target.staged).write_bytes(render_report(*shown, stored.record, stored.samples()))
    return {"output": target.location}


def _sources(volume: StoredVolume, target: Output) -> Inputs:
    """Return the files that a volume was made from, if the target could replace one of them."""
    if not stores.exists(target.location):
        return Inputs()
    return files_behind(volume.record.get("input", ""))
