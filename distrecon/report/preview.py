"""A PNG of a volume, to judge a run at a glance."""

import io
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from distrecon.feedback import plain
from distrecon.io.stores import software
from distrecon.operators.grid import Grid
from distrecon.report.views import Lengths, View, bar_length, channel_label

_PANEL_INCHES = 3.6
_GREY = {"cmap": "gray", "vmin": 0, "vmax": 255}
_MOST_ASPECT = 3  # a section that is flatter or taller is stretched to fill its panel


def render_preview(views: Sequence[View], shape: Sequence[int], grid: Grid, title: str) -> bytes:
    """Draw, for each channel, the slices with the most detail and a section along z."""
    channels, slices, rows, columns = shape
    panels = len(views[0].busiest) + (slices > 1)
    aspect = min(max(rows / columns, 0.4), 1.5)
    size = (_PANEL_INCHES * panels + 1.2, (_PANEL_INCHES * aspect + 0.3) * channels + 0.4)
    figure = Figure(size, layout="constrained")
    figure.suptitle(plain(title), parse_math=False)
    lengths = Lengths.of(grid, columns)
    z_edges, y_edges, x_edges = (
        [(origin + edge * side) / lengths.unit_um for edge in (-0.5, count - 0.5)]
        for origin, side, count in zip(grid.origin_um, grid.voxel_um, shape[1:], strict=True)
    )
    grid_of_axes, unit = figure.subplots(channels, panels, squeeze=False), lengths.unit
    for name, view, axes in zip(grid.channels, views, grid_of_axes, strict=True):
        for z, panel in zip(sorted(view.busiest), axes, strict=False):
            panel.imshow(view.slices[z], extent=(*x_edges, *y_edges[::-1]), **_GREY)
            panel.set_title(f"z = {lengths.place(0, z)}", size=10)
            panel.set_axis_off()
        _add_scale_bar(axes[0], x_edges[1] - x_edges[0], unit)
        if slices > 1:
            section, tall = view.sections[view.row], slices * grid.voxel_um[0]
            is_cube_like = 1 / _MOST_ASPECT < tall / (columns * grid.voxel_um[2]) < _MOST_ASPECT
            axes[-1].imshow(section, extent=(*x_edges, *z_edges[::-1]), **_GREY)
            axes[-1].set_aspect("equal" if is_cube_like else "auto")
            axes[-1].set_title(f"y = {lengths.place(1, view.row)}", size=10)
            axes[-1].set(xlabel=f"x ({unit})", ylabel=f"z ({unit})")
        shades = ScalarMappable(Normalize(*view.shades), "gray")
        figure.colorbar(shades, ax=axes, label=channel_label(name, grid), pad=0.01)
    png = io.BytesIO()
    # The layout alone can push the label below a square section off the figure.
    figure.savefig(
        png, format="png", dpi=110, bbox_inches="tight", metadata={"Software": software()}
    )
    return png.getvalue()


def _add_scale_bar(panel: Axes, width: float, unit: str) -> None:
    bar = AnchoredSizeBar(
        panel.transData,
        length := bar_length(width),
        f"{length:g} {unit}",
        "lower right",
        size_vertical=width / 150,
        sep=4,
        pad=0.5,
        borderpad=0.4,
    )
    panel.add_artist(bar)
