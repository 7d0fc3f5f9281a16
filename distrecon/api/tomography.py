"""From a scan to a volume: import, describe, reconstruct, export and simulate."""

import dataclasses
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distrecon.cpu.arrays import Floats
from distrecon.data import stores
from distrecon.data.dataset import Dataset, Scan, open_dataset, write_dataset
from distrecon.data.describe import describe_dataset, describe_scan, describe_volume
from distrecon.data.export import exporter_for
from distrecon.data.outputs import DATASET, FILE, VOLUME, Output
from distrecon.data.scans import open_scan
from distrecon.data.volume import open_volume, write_volume
from distrecon.engines import open_engine
from distrecon.engines.meter import Meter
from distrecon.engines.planner import check_before_import, make_plan
from distrecon.engines.run import run
from distrecon.engines.summary import summarise
from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.physics.protocols import Grid
from distrecon.report.preview import render_preview
from distrecon.results import Reconstruction, Volume
from distrecon.settings import Settings
from distrecon.simulate.idt import SIMULATION, TRUTH, IdtSimulation, write_idt_scan

Location = str | Path
"""A local path. A dataset or a volume may also lie at an fsspec URL."""
Source = Location | Mapping[str, Any]
"""A dataset, a scan.toml, or a mapping with the same keys, where arrays may stand for files."""


def reconstruct(
    source: Source,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a volume. With an `output`, also write it as OME-Zarr, with a PNG beside it.

    `options` are the fields of `Settings`. Raises `InputError` before the long work starts if the
    input is at fault, and `RunError` if the work fails.
    """
    settings, notes = Settings.checked(options, "Options"), Notes()
    name = _name(source)
    with Meter() as meter:
        opened = _open(source, notes)
        if not isinstance(opened, Dataset):
            check_before_import(opened, settings)
        if output is None:
            with tempfile.TemporaryDirectory() as work:
                values, grid, summary = _solve(opened, name, work, settings, notes, progress)
        else:
            target = Output(output, VOLUME, overwrite, name)
            with target.writing():
                values, grid, summary = _solve(opened, name, target.work, settings, notes, progress)
                progress("Writing the volume", 0, None)
                write_volume(values, grid, target.staged, {**summary, **meter.reading()})
                preview = render_preview(values, grid, Path(target.location).name)
                summary["preview"] = target.add_preview(preview)
                summary["output"] = target.location
        return Reconstruction(Volume(values, **vars(grid)), {**summary, **meter.reading()})


def import_scan(
    source: Source, output: Location, *, overwrite: bool = False, progress: Progress = silent
) -> dict[str, Any]:
    """Check and preprocess raw frames into a dataset. Returns what `info` says of it."""
    notes = Notes()
    scan = _open(source, notes)
    if isinstance(scan, Dataset):
        raise InputError(f"{source}: this is a dataset already. Give it to reconstruct as it is.")
    target = Output(output, DATASET, overwrite, _name(source))
    with target.writing():
        write_dataset(scan, target.staged, _name(source), notes, progress)
    return info(target.location)


def info(source: Source) -> dict[str, Any]:
    """Describe a scan, a dataset or a volume, without reading its pixels."""
    if not isinstance(source, Mapping) and stores.kind_of(_name(source)) == "volume":
        return describe_volume(open_volume(_name(source)))
    notes = Notes()
    opened = _open(source, notes)
    if isinstance(opened, Dataset):
        return describe_dataset(opened)
    return describe_scan(opened, _name(source), notes)


def read_volume(location: Location) -> Volume:
    """Read a whole OME-Zarr volume that distrecon wrote."""
    stored = open_volume(stores.normalise(location))
    return Volume(stored.read(), **vars(stored.grid))


def export(volume: Location, output: Location, *, overwrite: bool = False) -> dict[str, Any]:
    """Write a volume as one .ome.tif, .h5 or .npy file."""
    stored = open_volume(stores.normalise(volume))
    target = Output(output, FILE, overwrite)
    write = exporter_for(target.location)
    with target.writing():
        stores.need_space(target.work, 4 * math.prod(stored.shape))
        write(stored, Path(target.staged))
    return {
        "output": target.location,
        "shape": list(stored.shape),
        "channels": list(stored.grid.channels),
    }


def simulate_idt(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated scan. `options` are the fields of `IdtSimulation`."""
    simulation = IdtSimulation.checked(options, "Options")
    target = Output(output, SIMULATION, overwrite)
    if stores.is_url(target.location):
        raise InputError(f"{output}: simulate writes to a local folder. Give a path.")
    with target.writing():
        stores.need_space(
            target.work, simulation.size**2 * (2 * simulation.frames + 8 * simulation.slices)
        )
        beads = write_idt_scan(simulation, Path(target.staged), progress)
    return {
        "scan": f"{target.location}/scan.toml",
        "truth": f"{target.location}/{TRUTH}",
        "beads": [dataclasses.asdict(bead) for bead in beads],
        "parameters": simulation.model_dump(),
    }


def _name(source: Source) -> str:
    return "(given in Python)" if isinstance(source, Mapping) else stores.normalise(source)


def _open(source: Source, notes: Notes) -> Dataset | Scan:
    if isinstance(source, Mapping):
        return open_scan(source, notes)
    location = stores.normalise(source)
    if stores.is_url(location) or stores.kind_of(location):
        return open_dataset(location)
    return open_scan(location, notes)


def _solve(
    opened: Dataset | Scan,
    name: str,
    work: str,
    settings: Settings,
    notes: Notes,
    progress: Progress,
) -> tuple[Floats, Grid, dict[str, Any]]:
    """Return the finished volume and the run's summary. Raw frames are imported into `work`."""
    if isinstance(opened, Dataset):
        dataset = opened
        for note in dataset.contents.notes:
            notes.add(note)
    else:
        dataset = write_dataset(opened, f"{work}/frames.zarr", name, notes, progress)
    plan = make_plan(dataset, settings, notes, work)
    model = plan.job.model
    volume_bytes = 6 * math.prod(model.volume_shape)  # float32, and the pyramid
    stores.need_space(work, max(volume_bytes, 0 if settings.cluster else plan.memory.spilled))
    progress("Starting", 0, None)
    with open_engine(plan) as engine:
        outcome = run(engine, plan, notes, progress)
        values = model.finish(outcome.solution.x).numpy()
    return values, model.grid, summarise(name, dataset, plan, outcome, values.shape, notes)
