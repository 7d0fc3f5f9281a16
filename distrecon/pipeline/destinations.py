"""Where a reconstruction ends: in memory, or as OME-Zarr with the files that go beside it."""

import contextlib
import functools
import math
import shlex
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import in_bytes, logger
from distrecon.io import stores
from distrecon.io.input_digest import input_digest
from distrecon.io.inputs import Inputs
from distrecon.io.outputs.companions import companion_locations
from distrecon.io.outputs.kinds import PREVIEW, REPORT, SETTINGS, VOLUME
from distrecon.io.outputs.output import Output
from distrecon.io.outputs.work_folder import WorkFolder
from distrecon.io.streaming import Map
from distrecon.io.volume import FittedFrame, Planes, open_volume, to_array, write_volume
from distrecon.operators.grid import Grid
from distrecon.planning.disk import output_bytes
from distrecon.planning.limits import available_memory
from distrecon.planning.memory_model import DRIVER_BYTES
from distrecon.planning.plan import Plan
from distrecon.report.page import render_report
from distrecon.report.preview import render_preview
from distrecon.report.views import views_of
from distrecon.results import Reconstruction, Volume
from distrecon.settings.arguments import as_arguments
from distrecon.settings.file import render_settings, shaping_options, with_settings_file
from distrecon.settings.runs import MACHINES, Settings


class Destination:
    """The place for a run's work and for its result. This one leaves nothing on disk."""

    @contextlib.contextmanager
    def writing(self, inputs: Inputs) -> Iterator[WorkFolder]:
        """Provide the work folder. What was written is published if the block succeeds."""
        with tempfile.TemporaryDirectory() as folder:
            yield WorkFolder(folder, folder)

    def places(self) -> dict[str, str | None]:
        """Return what the summary says of where the result was published."""
        return {}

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
        """Take the volume out of the work folder."""
        return Reconstruction(Volume(to_array(volume), **vars(grid)), summary)


@dataclass
class OnDisk(Destination):
    """The destination that is an OME-Zarr volume."""

    output: Output
    resume: bool
    overwrite: bool
    settings: Settings
    """The run's settings, as they were given."""
    settings_file: str | None = None
    """The file that some of them came from."""
    has_command: bool = True
    """Whether a command line could give the input, and all else but the settings."""
    _input_digest: str = field(default="", init=False)

    @contextlib.contextmanager
    def writing(self, inputs: Inputs) -> Iterator[WorkFolder]:
        """No checkpoint is lost unasked, and a failure that leaves one says so."""
        work, self._input_digest = None, input_digest(inputs)
        if file := self.settings_file:
            inputs = Inputs({*inputs, file})
            if keeps_settings_file(self.output.location, self.settings, file):
                self.output.keep_companion(SETTINGS, file)
        try:
            with self.output.writing(inputs, self.resume, self._check_work):
                yield (work := self.output.work)
        except BaseException as error:
            with contextlib.suppress(Exception):  # the store itself may have failed
                if work and not isinstance(error, InputError) and self.output.has_checkpoint:
                    error.add_note(f"A checkpoint is kept: run this again with {self._to_resume}.")
            raise

    def _check_work(self, work: str) -> None:
        if self.output.has_checkpoint and not (self.resume or self.overwrite):
            raise InputError(
                f"{work}: this holds the checkpoint of an unfinished run. Add {self._to_resume} to "
                "go on from it, or only --overwrite to start again."
            )

    @property
    def _to_resume(self) -> str:
        """The flags that continue the run, which must also replace any earlier volume."""
        return "--resume --overwrite" if stores.kind_of(self.output.location) else "--resume"

    def places(self) -> dict[str, str | None]:
        return places_of(self.output.location, self.output.published)

    def is_written_by_shards(self, plan: Plan) -> bool:
        return plan.is_sharded

    def check(self, plan: Plan) -> None:
        """Refuse a volume that its disk has no room for. That need not be the work folder's."""
        stores.need_space(self.output.staged, output_bytes(plan))

    def write(
        self,
        volume: Planes,
        grid: Grid,
        summary: dict[str, Any],
        samples: Sequence[FittedFrame],
        map_slices: Map,
    ) -> Reconstruction:
        output = self.output
        # By these a batch knows whether the volume is the one that it is asked for.
        made_from = {"options": shaping_options(self.settings), "input_digest": self._input_digest}
        summary = summary | made_from
        if (
            self.has_command and self.settings.fits_a_command
        ):  # with the regions, even if the memory chose them
            more = {"regions": summary["parameters"]["regions"]} if "regions" in summary else {}
            words = [summary["input"], "-o", output.location, *as_arguments(self.settings, **more)]
            summary = summary | {"command": shlex.join(["distrecon", "reconstruct", *words])}
        source: Volume | Callable[[], Volume] = functools.partial(load_volume, output.location)
        if "regions" not in summary and summary["parameters"]["distribute"] == "blocks":
            # This process has held it many times over.
            volume = to_array(volume)
            source = Volume(volume, **vars(grid))
        write_volume(volume, grid, output.staged, summary, samples, map_slices)
        views = functools.cache(lambda: views_of(volume, map_slices))
        shown = volume.shape, grid, Path(output.location).name
        self._add_companion(PREVIEW, lambda: render_preview(views(), *shown))
        self._add_companion(REPORT, lambda: render_report(views(), *shown, summary, samples))
        if self.settings.fits_a_command:
            self._add_companion(SETTINGS, lambda: render_settings(self.settings, summary))
        return Reconstruction(source, summary, output.location)

    def _add_companion(self, ending: str, render: Callable[[], bytes]) -> None:
        try:
            self.output.add_companion(ending, render())
        except Exception as error:  # whatever it is, it must not cost the volume
            logger.warning(f"The {Path(ending).stem} could not be drawn ({error!r}).")


def places_of(output: str, companions: Mapping[str, str]) -> dict[str, str | None]:
    """Return the summary's keys for a volume and for its companions, given by their endings."""
    return {"output": output, **{Path(e).stem: companions.get(e) for e in VOLUME.companions}}


def keeps_settings_file(output: str, settings: Settings, file: str) -> bool:
    """Return whether a run has read its own output's settings file, which it then leaves alone.

    If other options overrule that file, it would be untrue of the new volume, so this refuses them.
    """
    if not Inputs({file}).within(companion_locations(output, VOLUME.companions)[SETTINGS]):
        return False
    machines = {name: value for name, value in settings if name in MACHINES}
    with contextlib.suppress(InputError):
        alone = Settings.checked(with_settings_file({"settings": file, **machines}), file)
        if shaping_options(alone) == shaping_options(settings):
            return True
    raise InputError(
        f"{file}: the run would have to replace this file to record the other options, but it is "
        "an input. Write those options into it, or give --settings a copy of it."
    )


def load_volume(location: str) -> Volume:
    """Read a whole OME-Zarr volume that distrecon wrote."""
    stored = open_volume(location)
    return Volume(to_array(stored), **vars(stored.grid))
