"""Plan a reconstruction, and carry it out."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distrecon.api.sources import Location, Source, name_of, open_source
from distrecon.api.tomography import read_volume
from distrecon.cpu.recycling import use_one_heap
from distrecon.data import checkpoints, stores
from distrecon.data.dataset import Dataset, Scan, write_dataset
from distrecon.data.outputs import VOLUME, Output
from distrecon.data.volume import Planes, gather, write_volume
from distrecon.engines import open_site
from distrecon.engines.conductor import conduct
from distrecon.engines.costs import expected_seconds, measure_costs
from distrecon.engines.disk import disk_bytes
from distrecon.engines.frames import cropped
from distrecon.engines.meter import Meter
from distrecon.engines.placement import Site
from distrecon.engines.plan import Plan
from distrecon.engines.planner import make_plan
from distrecon.engines.resuming import check_resume, identify, with_saved_regions
from distrecon.engines.summary import summarise
from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, Unsaid, silent
from distrecon.physics.protocols import Grid
from distrecon.report.preview import render_preview
from distrecon.results import Reconstruction, Volume
from distrecon.settings import Settings

STARTING = "Starting"
"""The stage that begins once all that can be checked beforehand has passed."""


def reconstruct(
    source: Source,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a volume. With an `output`, also write it as OME-Zarr, with a PNG beside it.

    `resume` goes on from the checkpoint beside the output. `options` are the fields of `Settings`.
    Raises `InputError` before the long work starts if the input is at fault, and `RunError` if the
    work fails.
    """
    settings, notes = Settings.checked(options, "Options"), Notes()
    if resume and output is None:
        raise InputError("resume needs the output beside which the checkpoint lies. Give it.")
    with Meter() as meter:
        request = _Request(
            _open(source, settings, notes), name_of(source), settings, notes, progress
        )
        if output is None:
            with tempfile.TemporaryDirectory() as work:
                values, grid, summary = request.solve(work, resume=False)
                volume = Volume(gather(values), **vars(grid))
            return Reconstruction(lambda: volume, {**summary, **meter.reading()})

        target = Output(output, VOLUME, overwrite, request.name)
        with _writing(target, may_replace_checkpoint=resume or overwrite):
            values, grid, summary = request.solve(target.work, resume)
            progress("Writing the volume", 0, None)
            load = functools.partial(read_volume, target.location)
            if "regions" not in summary:  # it fitted in memory many times over
                values = gather(values)
                load = functools.partial(Volume, values, **vars(grid))
            write_volume(values, grid, target.staged, {**summary, **meter.reading()})
            preview = target.add_preview(render_preview(values, grid, Path(target.location).name))
        places = {"preview": preview, "output": target.location}
        return Reconstruction(load, {**summary, **places, **meter.reading()})


def plan(source: Source, **options: Any) -> dict[str, Any]:
    """Say how `reconstruct` would run with these options, and what it would take.

    It reads no pixels, and raises the `InputError` that the run would.
    """
    settings, notes = Settings.checked(options, "Options"), Notes()
    opened = _open(source, settings, notes)
    with open_site(settings, notes, _needed(opened)) as site:
        planned = make_plan(opened, settings, notes, site)
    return {
        "input": name_of(source),
        "shape": list(planned.shape),
        "frames_used": len(planned.frames_of(planned.fitted)),
        "regions": len(planned.jobs),
        "region_shape": list(planned.job.model.volume_shape),
        "peak_memory_bytes": planned.memory.peak,
        "disk_bytes": disk_bytes(opened, planned, settings.checkpoint_every != 0),
        **expected_seconds(opened, planned, measure_costs(opened, planned)),
        "parameters": planned.parameters(),
        "notes": list(notes),
    }


@dataclass(frozen=True)
class _Request:
    """A source, and what is to be done with it."""

    opened: Dataset | Scan
    name: str
    settings: Settings
    notes: Notes
    progress: Progress

    def solve(self, work: str, resume: bool) -> tuple[Planes, Grid, dict[str, Any]]:
        """Return the volume, which lies in `work`, and the run's summary."""
        notes, every = self.notes, self.settings.checkpoint_every
        settings = with_saved_regions(self.settings, work) if resume else self.settings
        with open_site(settings, notes, _needed(self.opened), work) as site:
            if self._rehearse(settings, site, work, resume).memory.is_tight:
                use_one_heap()
            self.progress(STARTING, 0, None)
            dataset = self._dataset(work)
            planned = make_plan(dataset, settings, notes, site, work)
            run, resumed_from = identify(planned, dataset), None
            if not resume:
                checkpoints.discard(work)
            elif (resumed_from := check_resume(run, work)) is None:
                notes.add("There is no checkpoint to resume, so this starts from the beginning.")
            values, facts = conduct(planned, work, run, every, notes, self.progress)
        if resumed_from is not None:
            facts["resumed_from"] = resumed_from
        return values, planned.job.model.grid, summarise(self.name, dataset, planned, facts, notes)

    def _rehearse(self, settings: Settings, site: Site, work: str, resume: bool) -> Plan:
        """Plan without reading a pixel, and refuse all that can be seen to fail."""
        planned = make_plan(self.opened, settings, Unsaid(), site)
        if resume:
            check_resume(identify(planned, self.opened), work)
        needed = disk_bytes(self.opened, planned, settings.checkpoint_every != 0)
        stores.need_space(work, needed - checkpoints.size(work))
        return planned

    def _dataset(self, work: str) -> Dataset:
        if not isinstance(self.opened, Dataset):
            location = f"{work}/frames.zarr"
            return write_dataset(self.opened, location, self.name, self.notes, self.progress)
        for note in self.opened.contents.notes:
            self.notes.add(note)
        return self.opened


def _open(source: Source, settings: Settings, notes: Notes) -> Dataset | Scan:
    """Open a source. Of raw frames, only what this run needs will be imported."""
    opened = open_source(source, notes)
    if isinstance(opened, Dataset):
        return opened
    settings = settings.for_modality(opened.geometry.modality)
    return opened.narrowed(cropped(opened.shape, settings, Unsaid())[0], settings.centre)


def _needed(opened: Dataset | Scan) -> list[str]:
    """Return a file that shows whether a node can read the source. Only the driver reads a scan."""
    return [f"{opened.frames.location}/zarr.json"] if isinstance(opened, Dataset) else []


@contextlib.contextmanager
def _writing(target: Output, may_replace_checkpoint: bool) -> Iterator[None]:
    """Write an output. No checkpoint is lost unasked, and a failure that leaves one says so."""
    with target.writing():
        if checkpoints.shelves_in_use(target.work) and not may_replace_checkpoint:
            raise InputError(
                f"{target.work}: this holds the checkpoint of an unfinished run. Add --resume to "
                "go on from it, or --overwrite to start again."
            )
        try:
            yield
        except BaseException as error:
            if not isinstance(error, InputError) and checkpoints.shelves_in_use(target.work):
                error.add_note("A checkpoint is kept: run this again with --resume.")
            raise
