"""Take a quick look at a scan."""

import time
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io.inputs import recording
from distrecon.io.outputs.kinds import FILE
from distrecon.io.outputs.output import Output
from distrecon.modalities.sources import Location, Source, name_of, open_source
from distrecon.pipeline.preview import run_preview
from distrecon.report.sheet import render_sheet
from distrecon.report.views import Lengths
from distrecon.settings import Settings
from distrecon.settings.file import with_settings_file
from distrecon.settings.preview import PreviewSettings

_ITERATIVE = {"solver", "prior", "weights", "weight", "loss", "iterations", "model"}


def preview(
    source: Source,
    output: Location,
    *,
    row: int | None = None,
    centre: Any = None,
    settings: Location | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Write a PNG of one slice, from only the rows that it needs.

    `centre` is one column, or several as "A:B:STEP" or a list, for a sheet with a slice for each.
    `options` are those of `reconstruct`. Unless they choose a method, the solver is `direct`.
    """
    started, notes = time.perf_counter(), Notes()
    given = {"row": row} | ({} if centre is None else {"centre": centre})
    shown = PreviewSettings.checked(given, "Options")
    options = with_settings_file({**options, "settings": settings})
    quick = {} if _ITERATIVE & options.keys() else {"solver": "direct"}
    checked = Settings.checked(quick | options, "Options")
    if checked.initial is not None or checked.strength == "auto":
        raise InputError("A preview takes neither --initial nor --strength auto. Drop that.")
    target = Output(output, FILE, overwrite)
    if not target.location.lower().endswith(".png"):
        raise InputError(f"{target.location}: a preview is a PNG file. Name it NAME.png.")
    with recording() as inputs:
        scan = open_source(source, notes)
    with target.writing(inputs):
        slices, grid, facts = run_preview(scan, checked, shown, notes, progress)
        place = Lengths.of(grid, slices[0].shape[1]).place(0, 0)
        title = f"Row {facts['row']}, z = {place.replace('µ', 'u')}"
        title += "" if facts["centre"] is None else f", centre {facts['centre']:g}"
        sheet = render_sheet(slices, grid, title, facts["centres"], facts["centre"])
        Path(target.staged).write_bytes(sheet)
    return {
        "input": name_of(source),
        "output": target.location,
        "shape": list(slices[0].shape),
        **facts,
        **notes.as_json(),
        "seconds": time.perf_counter() - started,
    }
