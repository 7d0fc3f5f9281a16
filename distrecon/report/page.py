"""One self-contained HTML page about a volume and the run that made it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np

from distrecon.feedback import counted, in_bytes
from distrecon.io.stores import software
from distrecon.io.volume import FittedFrame
from distrecon.operators.grid import Grid
from distrecon.report.charts import chart, frame_chart, picture
from distrecon.report.microscope import microscope_chart
from distrecon.report.views import Lengths, View, bar_length, channel_label, to_levels
from distrecon.verdict import verdict

_UNOBSERVED = (214, 64, 159)

# Escaping is on for everything, and no value goes into a script or a style unless it is a number.
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("distrecon.report", "."),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters.update(bytes=in_bytes, counted=counted, picture=picture)


class _Panel(NamedTuple):
    caption: str
    url: str
    shades: tuple[float, float]


def render_report(
    views: Sequence[View],
    shape: Sequence[int],
    grid: Grid,
    title: str,
    run: Mapping[str, Any],
    samples: Sequence[FittedFrame],
) -> bytes:
    """Return the page. A simulation's truth has no run to tell of, and gets only its slices."""
    depth, height, width = np.multiply(shape[1:], grid.voxel_um).tolist()
    was_run = "stop_reason" in run
    page = TEMPLATES.get_template("page.html").render(
        title=title,
        software=software(),
        shape=shape,
        grid=grid,
        lengths=Lengths.of(grid, shape[3]),
        labels=[channel_label(name, grid) for name in grid.channels],
        views=views,
        extent={"z": depth, "y": height, "x": width},
        bar=bar_length(width),
        run=run if was_run else None,
        verdict=list(verdict(run)) if was_run else [],
        charts=_charts(run) if was_run else {},
        samples=[(sample, _panels(sample)) for sample in samples],
    )
    return page.encode(errors="backslashreplace")  # a file's name need not be valid Unicode


def _charts(run: Mapping[str, Any]) -> dict[str, str]:
    charts, used = {}, run.get("parameters", {})
    if changes := [(e["iteration"], e["change"]) for e in run.get("history", ()) if e["change"]]:
        labels = "iteration", "change of the volume"
        charts["convergence"] = chart(changes, labels, log="y", level=used.get("tolerance"))
    if (search := run.get("strength_search")) and search["tried"]:
        tried = [(each["strength"], each["misfit"]) for each in search["tried"]]
        labels = "strength", "misfit, over the least"
        charts["strength"] = chart(tried, labels, log="x", chosen=used["strength"])
    if any(misfits := run.get("frame_misfits", ())):
        charts["frames"] = frame_chart(misfits, used["noise"])
    if (found := run.get("calibration") or {}).get("applied") and found.get("leds"):
        charts["microscope"] = microscope_chart(found)
    return charts


def _panels(sample: FittedFrame) -> list[_Panel]:
    measured, misfit = sample.values
    seen = np.isfinite(misfit)
    low, high = np.quantile(measured[seen], [0.002, 0.998]).tolist() if seen.any() else (0, 0)
    high = max(high, low + 1e-6)
    largest = max(float(np.quantile(abs(misfit[seen]), 0.998)) if seen.any() else 0, 1e-6)
    panels = []
    for caption, plane, shades in (
        ("measured", measured, (low, high)),
        ("predicted", measured + misfit, (low, high)),
        ("misfit", misfit, (-largest, largest)),
    ):
        levels = to_levels(np.nan_to_num(plane), shades)
        if not seen.all():
            levels = np.where(seen[..., None], levels[..., None], np.array(_UNOBSERVED, np.uint8))
        panels.append(_Panel(caption, picture(levels), shades))
    return panels
