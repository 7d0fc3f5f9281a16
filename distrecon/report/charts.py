"""The report's pictures and charts, as data URLs."""

import base64
import io
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

INK = "#1f5fa8"


def picture(levels: NDArray[np.uint8]) -> str:
    """Return grey levels, or colours (row, column, 3), as a PNG."""
    Image.fromarray(levels).save(file := io.BytesIO(), "png", compress_level=3)
    return _url(file)


def chart(
    points: Sequence[tuple[float, float]],
    labels: tuple[str, str],
    *,
    log: Literal["x", "y"],
    level: float | None = None,
    chosen: float | None = None,
) -> str:
    """Return a line chart of points (x, y) as a PNG, on which the axis `log` is logarithmic.

    Dashed lines mark y = `level` and x = `chosen`.
    """
    figure, axes = _axes(labels)
    axes.plot(*zip(*points, strict=True), ".-", color=INK)
    if log == "x":
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.locator_params("x", integer=True)
        axes.set_yscale("log")
    if level:
        axes.axhline(level, color="grey", linestyle="--")
    if chosen:
        axes.axvline(chosen, color="grey", linestyle="--")
    return chart_url(figure)


def frame_chart(misfits: Sequence[float | None], noise: float) -> str:
    """Return a chart of each frame's misfit as a PNG. A dashed line marks the noise."""
    figure, axes = _axes(("frame", "misfit, over the noise" if noise else "misfit"), width=10.4)
    sizes = np.array(misfits, float) / (noise or 1)
    axes.plot(sizes, ".", color=INK, markersize=6 if len(sizes) < 200 else 2)
    if noise:
        axes.axhline(1, color="grey", linestyle="--")
    axes.locator_params("x", integer=True)
    axes.set_ylim(0, 1.1 * max(np.nanmax(sizes), bool(noise)) or 1)
    return chart_url(figure)


def _axes(labels: tuple[str, str], width: float = 5.2) -> tuple[Figure, Axes]:
    figure, left = Figure((width, 3)), 0.88 / width
    axes = figure.add_axes((left, 0.17, 0.97 - left, 0.8), xlabel=labels[0], ylabel=labels[1])
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def chart_url(figure: Figure) -> str:
    """Return a figure as a PNG."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=150)
    return _url(file)


def _url(file: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
