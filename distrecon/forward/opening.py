"""Find the model and the frames that a reconstruction with these settings would use."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any, Self

from distrecon.feedback import Notes, Progress
from distrecon.forward.module import ModelledFrames
from distrecon.io.frame_sources import FrameSource, as_modelled, binned_size
from distrecon.modalities import modality_of
from distrecon.modalities.sources import Source, name_of, open_source_or_geometry
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window
from distrecon.planning.calibration import calibrated, given_calibration
from distrecon.planning.partition import resolve_options, select_frames
from distrecon.settings.runs import Settings


class _Imported:
    """A `FrameSource` that owns a temporary folder, which goes when it is no longer in use."""

    source: FrameSource

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="distrecon-")
        weakref.finalize(self, _remove, self.folder, os.getpid())

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        return self.source.read(indices, region)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a process that was forked from it
        shutil.rmtree(folder, ignore_errors=True)


def open_modelled(source: Source, settings: Settings, progress: Progress) -> ModelledFrames:
    """Return the model of a scan, which is imported first if it is raw."""
    notes, imported = Notes(), _Imported()
    frames, numbers = select_frames(open_source_or_geometry(source, notes), settings)
    calibration = given_calibration(settings.calibration, frames.geometry)
    settings = settings.for_geometry(frames.geometry)
    kind = modality_of(frames.geometry).models[str(settings.model)]
    options, crop = resolve_options(frames, settings, kind, notes)
    window = options.needed_part(crop)
    frames = frames.narrowed(window[0], options)
    if frames.import_bytes:
        frames = frames.imported(f"{imported.folder}/frames.zarr", name_of(source), notes, progress)
    imported.source = as_modelled(frames.frame_source, kind.convert, options.binning)
    return ModelledFrames(
        kind.build(calibrated(frames.geometry, calibration), window, options).for_finished_volume(),
        kind.is_linear,
        imported,
        window,
        binned_size(window, options.binning),
        frames.planes,
        tuple(kind.usable_frames(frames.geometry, frames.records, options, notes)),
        dict(enumerate(numbers)),
    )
