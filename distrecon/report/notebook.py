"""A result as a small piece of self-contained HTML, for a notebook to show."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distrecon.feedback import counted
from distrecon.io.volume import Planes, display_range
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid
from distrecon.report.charts import picture
from distrecon.report.page import TEMPLATES
from distrecon.report.views import Lengths, bar_length, shrunk, to_levels
from distrecon.verdict import verdict

_MOST_SIDE = 384  # pixels
_MOST_CHANNELS = 4
_MOST_ASPECT = 8


class _Figure(NamedTuple):
    caption: str
    url: str
    shades: tuple[float, float]
    aspect: float
    """The width over the height."""
    bar: tuple[float, str] | None = None
    """The scale bar's share of the width, and its label."""


def render_volume(title: str, values: Planes, grid: Grid, run: Mapping[str, Any]) -> str:
    """Show each channel's middle slice, and read no other. `run` is a summary, or is empty."""
    z, (_, height, width) = values.shape[1] // 2, np.multiply(values.shape[1:], grid.voxel_um)
    bar, lengths = bar_length(width), Lengths.of(grid, values.shape[3])
    figures = [
        _figure(f"{name} at z = {lengths.place(0, z)}", values[c, z], width / height)._replace(
            bar=(bar / width, lengths.label(bar))
        )
        for c, name in enumerate(grid.channels[:_MOST_CHANNELS])
    ]
    voxel = " × ".join(f"{side:.4g}" for side in grid.voxel_um)
    size = f"{_sides(values.shape[1:])} voxels (z, y, x) of {voxel} {grid.unit}"
    return _render(title, size, figures, list(verdict(run)) if run else [], run)


def render_estimate(values: Floats, run: Mapping[str, Any]) -> str:
    """Show an image, or the middle slices of a stack. A last axis of 3 or 4 is taken for colour."""
    is_colour = values.ndim > 2 and values.shape[-1] in (3, 4)
    pixels = values[..., :3] if is_colour else values[..., None]
    stacks = pixels[(None,) * (5 - pixels.ndim)]  # (c, z, y, x, colour)
    channels, slices, rows, columns, _ = stacks.shape
    figures = []
    for c, stack in enumerate(stacks[:_MOST_CHANNELS]):
        place = [f"channel {c}"] * (channels > 1) + [f"slice {slices // 2}"] * (slices > 1)
        plane = stack[slices // 2] if is_colour else stack[slices // 2, ..., 0]
        figures.append(_figure(", ".join(place), plane, columns / rows))
    effort = f"It took {counted(run['iterations'], 'iteration')} and {run['seconds']:.1f} s."
    return _render("Estimate", f"{_sides(values.shape)} values", figures, [effort], run)


def _figure(caption: str, plane: Floats, aspect: float) -> _Figure:
    small = shrunk(np.nan_to_num(plane, posinf=0, neginf=0), _MOST_SIDE)
    down, across = (math.ceil(side / _MOST_SIDE) for side in small.shape[:2])
    small = small[::down, ::across]  # a single row cannot be halved
    shades = display_range(small)
    aspect = min(max(aspect, 1 / _MOST_ASPECT), _MOST_ASPECT)
    return _Figure(caption, picture(to_levels(small, shades)), shades, aspect)


def _sides(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def _render(
    title: str, size: str, figures: list[_Figure], sentences: list[str], run: Mapping[str, Any]
) -> str:
    html = TEMPLATES.get_template("notebook.html").render(
        title=title, size=size, figures=figures, sentences=sentences, run=run
    )
    return html.encode(errors="backslashreplace").decode()  # a name need not be valid Unicode
