"""Where a reconstruction ends: in memory, or as OME-Zarr with a preview and a report."""

import contextlib
import functools
import math
import shlex
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import in_bytes
from distrecon.io import checkpoints
from distrecon.io.outputs import PREVIEW, REPORT, Output
from distrecon.io.streaming import Map
from distrecon.io.volume import FittedFrame, Planes, open_volume, to_array, write_volume
from distrecon.operators.grid import Grid
from distrecon.planning.memory_model import DRIVER_BYTES
from distrecon.planning.plan import Plan
from distrecon.planning.resources import available_memory
from distrecon.report.page import render_report
from distrecon.report.preview import render_preview
from distrecon.report.views import views_of
from distrecon.results import Reconstruction, Volume
from distrecon.settings.arguments import as_arguments
from distrecon.settings.runs import Settings


class Destination:
    """The place for a run's work and for its result. This one leaves nothing on disk."""

    def writing(self) -> contextlib.AbstractContextManager[str]:
        """Provide the work folder. What was written is published if the block succeeds."""
        return tempfile.TemporaryDirectory()

    def is_written_by_shards(self, plan: Plan) -> bool:
        """Return whether `write` needs the plan's workers."""
        return False

    def check(self, plan: Plan) -> None:
        """Refuse a sharded volume that this process would have no room to return."""
        size, room = 4 * math.prod(plan.shape), min(plan.memory.budget, available_memory())
        if plan.is_sharded and size + DRIVER_BYTES > room:
            raise InputError(
                f"The volume takes {in_bytes(size)}, which is too much to return in the "
                f"{in_bytes(room)} of memory that this process has. Give an output to write it to."
            )

    def write(
        self,
        volume: Planes,
        grid: Grid,
        summary: dict[str, Any],
        samples: Sequence[FittedFrame],
        map_slices: Map,
    ) -> Reconstruction:
        """Take the volume out of the work folder. The summary that is returned says where to."""
        whole = Volume(to_array(volume), **vars(grid))
        return Reconstruction(lambda: whole, summary)


@dataclass(frozen=True)
class OnDisk(Destination):
    """The destination that is an OME-Zarr volume."""

    output: Output
    may_replace_checkpoint: bool
    settings: Settings | None
    """The run's settings, if a command line can repeat it."""

    @contextlib.contextmanager
    def writing(self) -> Iterator[str]:
        """No checkpoint is lost unasked, and a failure that leaves one says so."""
        work = self.output.work
        with self.output.writing():
            if checkpoints.stores_in_use(work) and not self.may_replace_checkpoint:
                raise InputError(
                    f"{work}: this holds the checkpoint of an unfinished run. Add --resume to "
                    "go on from it, or --overwrite to start again."
                )
            try:
                yield work
            except BaseException as error:
                if not isinstance(error, InputError) and checkpoints.stores_in_use(work):
                    error.add_note("A checkpoint is kept: run this again with --resume.")
                raise

    def is_written_by_shards(self, plan: Plan) -> bool:
        return plan.is_sharded

    def check(self, plan: Plan) -> None:
        """Accept a volume of any size, because it is written a few slices at a time."""

    def write(
        self,
        volume: Planes,
        grid: Grid,
        summary: dict[str, Any],
        samples: Sequence[FittedFrame],
        map_slices: Map,
    ) -> Reconstruction:
        output = self.output
        if self.settings:  # with the regions, even if the memory chose them
            more = {"regions": summary["parameters"]["regions"]} if "regions" in summary else {}
            words = [summary["input"], "-o", output.location, *as_arguments(self.settings, **more)]
            summary = summary | {"command": shlex.join(["distrecon", "reconstruct", *words])}
        load = functools.partial(load_volume, output.location)
        if "regions" not in summary and summary["parameters"]["distribute"] == "blocks":
            # This process has held it many times over.
            volume = to_array(volume)
            load = functools.partial(Volume, volume, **vars(grid))
        write_volume(volume, grid, output.staged, summary, samples, map_slices)
        shown = views_of(volume, map_slices), volume.shape, grid, Path(output.location).name
        places = {
            "output": output.location,
            "preview": output.add_companion(PREVIEW, render_preview(*shown)),
            "report": output.add_companion(REPORT, render_report(*shown, summary, samples)),
        }
        return Reconstruction(load, summary | places)


def load_volume(location: str) -> Volume:
    """Read a whole OME-Zarr volume that distrecon wrote."""
    stored = open_volume(location)
    return Volume(to_array(stored), **vars(stored.grid))
