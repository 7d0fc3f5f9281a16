"""A quick look at a scan: a slice from a few of its rows, for one or several centres."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io.frame_set import FrameSet
from distrecon.io.frame_sources import FrameSource, binned_size
from distrecon.modalities import modality_of
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.numerics import threads
from distrecon.numerics.arrays import Floats
from distrecon.operators.box import box_spans
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Window
from distrecon.pipeline.calibrate import find_calibration
from distrecon.pipeline.check_frames import check_planned
from distrecon.pipeline.problem import build_problem, open_surveyed, problem_of, run_solver
from distrecon.planning.calibration import calibrated, given_calibration
from distrecon.planning.disk import can_stream
from distrecon.planning.partition import resolve_options, select_frames
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import computing
from distrecon.settings.preview import PreviewSettings
from distrecon.settings.runs import Settings

_IN_PROCESS = {"workers": 0, "cluster": None, "distribute": "auto", "regions": (1, 1)}


class Preview(NamedTuple):
    """The slices of a preview, one for each centre, and its facts as JSON's values."""

    slices: list[Floats]
    grid: Grid
    facts: dict[str, Any]


@computing()
def run_preview(
    scan: FrameSet, settings: Settings, shown: PreviewSettings, notes: Notes, progress: Progress
) -> Preview:
    """Read the rows that the slice needs, and solve for it in this process."""
    frames, numbers = select_frames(scan, settings)
    earlier = given_calibration(settings.calibration, scan.geometry)
    part, row = _part(frames, settings, shown.row)
    box, settings = settings.box, settings.model_copy(update={**_IN_PROCESS, **part})
    is_sheet = len(shown.centre) > 1
    given = {"centre": shown.centre[0]} if len(shown.centre) == 1 else {}
    for centre in {*shown.centre[:1], *shown.centre[-1:]}:  # refuse one before the long work
        make_plan(frames, settings.model_copy(update={"centre": centre}))
    settings = settings.model_copy(update=given)
    plan = make_plan(frames, settings)
    frames = frames.narrowed((window := plan.layout.whole)[0], plan.options)
    with tempfile.TemporaryDirectory() as folder:
        if can_stream(frames, plan, notes):
            dataset = frames.streamed("", notes, progress)
        else:
            dataset = frames.imported(f"{folder}/frames.zarr", "", notes, progress)
        plan = make_plan(dataset, settings)
        notes.add(*plan.notes)
        calibration = check_planned(dataset, plan, numbers, notes, progress)
        if any(dataset.records[frame].left_out for frame in plan.fitted_frames):  # dark-field ones
            earlier = find_calibration(dataset, plan, earlier, numbers, notes, progress)
        if earlier:
            plan = make_plan(dataset.with_geometry(calibrated(dataset.geometry, earlier)), settings)
        plans = [plan]
        if is_sheet:
            tried = (settings.model_copy(update={"centre": centre}) for centre in shown.centre)
            source = _Remembered(plan.frames)
            plans = [replace(make_plan(dataset, each), frames=source) for each in tried]
            source.read(plan.blocks[0], plan.region.window)  # before the threads race to do it
        progress("Reconstructing", 0, None)
        slices: dict[int, Floats] = {}
        threads.for_each(lambda n: slices.update({n: _middle_slice(plans[n])}), range(len(plans)))
    shape, found = plan.shape[2:], plan.parameters()["centre"]
    if is_sheet and not min(shown.centre) <= found <= max(shown.centre):
        notes.add(f"The scan's own centre, {found:g}, lies outside the range that is shown.")
    _, y, x = box_spans(box and ":," + box.partition(",")[2], (1, *shape))
    facts = {
        "row": row,
        "crop": as_crop(window),
        "centre": found,
        "centres": list(shown.centre) if is_sheet else [],
        "calibration": calibration,
    }
    return Preview(
        [_resized(slices[number], shape)[y, x] for number in range(len(plans))],
        plan.model.grid.starting_at((plan.shape[1] // 2, y.start, x.start)),
        facts,
    )


def _part(frames: FrameSet, settings: Settings, row: int | None) -> tuple[dict[str, Any], int]:
    """Return the crop and the box with which a preview shows a row, and that row."""
    modality = modality_of(frames.geometry)
    settings = settings.for_geometry(frames.geometry)
    kind = modality.models[str(settings.model)]
    options, crop = resolve_options(frames, settings, kind, Notes())
    used = options.needed_part(crop)
    layout = kind.layout(used, kind.build(frames.geometry, used, options), None, options)
    rows, columns = layout.whole
    row = (rows.start + rows.stop) // 2 if row is None else row
    if not rows.start <= row < rows.stop:
        raise InputError(
            f"--row {row} is not among the rows {rows.start}:{rows.stop} that are in use. Give one "
            "of those, counted from zero."
        )
    if part := layout.for_preview(row):
        return part, row
    spans, step = [], options.binning
    middles = row, (columns.start + columns.stop) // 2
    for side, middle, most, bins in zip(
        used, middles, modality.preview_size, binned_size(used, step), strict=True
    ):
        count = min(most or bins, bins)
        first = side.start + step * min(
            max((middle - side.start) // step - count // 2, 0), bins - count
        )
        spans.append((first, min(first + step * count, side.stop)))
    return {"crop": tuple(spans), "box": None}, row


def _middle_slice(plan: Plan) -> Floats:
    """Solve a plan of one region, and return the middle slice of its first channel."""
    with open_surveyed(plan, silent) as (engine, found):
        build = build_problem if plan.settings.traits.prior_use else problem_of
        x = run_solver(engine, plan, build(engine, plan, found), silent).x
    volume = plan.model.finish(x)[0]
    return volume[len(volume) // 2].numpy()


def _resized(plane: Floats, shape: Sequence[int]) -> Floats:
    """Pad or cut a slice evenly. How much an offset axis widens it depends on the centre."""
    plane = np.pad(plane, max(math.ceil((shape[0] - len(plane)) / 2), 0))
    top, left = ((own - size) // 2 for own, size in zip(plane.shape, shape, strict=True))
    return plane[top : top + shape[0], left : left + shape[1]]


@dataclass(frozen=True)
class _Remembered:
    """A `FrameSource` that reads each block of one region only once."""

    source: FrameSource
    blocks: dict[tuple[int, ...], Floats] = field(default_factory=dict)

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        if (key := (*indices, region[0].start, region[0].stop)) not in self.blocks:
            self.blocks[key] = self.source.read(indices, region)
        return self.blocks[key]
