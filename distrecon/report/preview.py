"""A PNG of a volume, to judge a run at a glance."""

import io
import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray

from distrecon.cpu.arrays import Floats
from distrecon.data.stores import software
from distrecon.data.volume import Planes, display_range, halved, sample_of
from distrecon.physics.protocols import Grid

_SLICES_SHOWN = 3
_PANEL_INCHES = 3.6
_MOST_PIXELS = 800  # along a side; a panel has about 400


class _Survey(NamedTuple):
    """What one pass over a channel finds."""

    shades: tuple[float, float]
    slices: list[int]
    row: int


def render_preview(values: Planes, grid: Grid, title: str) -> bytes:
    """Draw, for each channel, the slices with the most detail and a section along z."""
    channels, slices, rows, columns = values.shape
    panels = min(_SLICES_SHOWN, slices) + (slices > 1)
    aspect = min(max(rows / columns, 0.4), 1.5)
    size = (_PANEL_INCHES * panels + 1.2, (_PANEL_INCHES * aspect + 0.3) * channels + 0.4)
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    z_edges, y_edges, x_edges = (
        (origin - side / 2, origin + (count - 0.5) * side)
        for origin, side, count in zip(grid.origin_um, grid.voxel_um, values.shape[1:], strict=True)
    )
    unit = "µm" if grid.calibrated else "px"
    grid_of_axes = figure.subplots(channels, panels, squeeze=False)
    for c, (label, axes) in enumerate(zip(grid.channels, grid_of_axes, strict=True)):
        (low, high), shown, row = _survey(values, c)
        style = {"cmap": "gray", "vmin": low, "vmax": high}
        for z, panel in zip(shown, axes, strict=False):
            picture = panel.imshow(
                _shrunk(values[c, z]), extent=(*x_edges, *y_edges[::-1]), **style
            )
            panel.set_title(f"z = {grid.origin_um[0] + z * grid.voxel_um[0]:.4g} {unit}", size=10)
            panel.set_axis_off()
        _add_scale_bar(axes[0], x_edges[1] - x_edges[0], unit)
        if slices > 1:
            section = [values[c, z][row].copy() for z in range(slices)]
            axes[-1].imshow(section, extent=(*x_edges, *z_edges[::-1]), aspect="auto", **style)
            axes[-1].set_title(
                f"y = {grid.origin_um[1] + row * grid.voxel_um[1]:.4g} {unit}", size=10
            )
            axes[-1].set(xlabel=f"x ({unit})", ylabel=f"z ({unit})")
        figure.colorbar(picture, ax=axes, label=label, pad=0.01)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110, metadata={"Software": software()})
    return png.getvalue()


def _survey(values: Planes, channel: int) -> _Survey:
    _, slices, rows, _ = values.shape
    samples, detail, energy = [], np.zeros(slices), np.zeros(rows)
    for z in range(slices):
        plane = values[channel, z]
        samples.append(sample_of(plane, slices))
        detail[z] = np.square(np.diff(plane)).sum()
        energy += np.einsum("yx,yx->y", plane, plane)
    return _Survey(display_range(samples), _busiest_slices(detail), int(energy.argmax()))


def _shrunk(plane: Floats) -> Floats:
    while max(plane.shape) > _MOST_PIXELS and min(plane.shape) > 1:
        plane = halved(plane)
    return plane


def _busiest_slices(detail: NDArray[np.float64]) -> list[int]:
    """Return the slices with the strongest edges, and no two neighbours if that can be helped."""
    slices = len(detail)
    gap = max(slices // 8, 1) if slices > 2 * _SLICES_SHOWN else 0
    chosen = []
    for _ in range(min(_SLICES_SHOWN, slices)):
        chosen.append(z := int(detail.argmax()))
        detail[max(z - gap, 0) : z + gap + 1] = -1
    return sorted(chosen)


def _add_scale_bar(panel: Axes, width: float, unit: str) -> None:
    decade = 10 ** math.floor(math.log10(width / 4))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= width / 3.99)
    bar = AnchoredSizeBar(
        panel.transData,
        length,
        f"{length:g} {unit}",
        "lower right",
        size_vertical=width / 150,
        sep=4,
        pad=0.5,
        borderpad=0.4,
    )
    panel.add_artist(bar)
