"""The pictures of a calibration: the pupil's phase, and where the LEDs were found."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from distrecon.modalities.common.pupil import Pupil
from distrecon.report.charts import INK, chart_url

_SIDE = 129  # samples across the pupil
_USUAL_ARROW = 0.06  # of the widest LED's NA


def microscope_chart(found: Mapping[str, Any]) -> str:
    """Return the pupil beside the LEDs as a PNG. Rows run down, as they do in the frames."""
    figure = Figure((10.4, 4.2), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (_draw_pupil, _draw_leds), strict=True):
        axes.set(xlabel="na_col", ylabel="na_row", aspect="equal")
        draw(axes, found)
    return chart_url(figure)


def _draw_pupil(axes: Axes, found: Mapping[str, Any]) -> None:
    na = found["objective_na"]
    pupil = Pupil.of(na, found["aberration_rad"], found["optics"]["objective_na"])
    rows, columns = np.meshgrid(*[np.linspace(-na, na, _SIDE)] * 2, indexing="ij")
    phase = np.where(np.hypot(rows, columns) <= na, pupil.phase_at(rows, columns), np.nan)
    limit = max(float(np.nanmax(abs(phase))), 0.1)
    shown = axes.imshow(phase, "RdBu_r", vmin=-limit, vmax=limit, extent=(-na, na, na, -na))
    axes.figure.colorbar(shown, label="phase in radians")
    axes.set_title(f"The pupil, with NA {na:.3f}")


def _draw_leds(axes: Axes, found: Mapping[str, Any]) -> None:
    given, places, brightness = (
        np.array([led[key] for led in found["leds"]]) for key in ("given_na", "na", "brightness")
    )
    moves = places - given
    usual = max(float(np.quantile(np.hypot(*moves.T), 0.9)), 1e-4)
    stretch = min(max(round(_USUAL_ARROW * abs(given).max() / usual), 1), 20)
    limit = max(brightness.max(), 1 / brightness.min(), 1.2)
    columns, rows, shades = given[:, 1], given[:, 0], LogNorm(1 / limit, limit)
    dots = axes.scatter(
        columns, rows, 16, brightness, cmap="PuOr_r", norm=shades, edgecolors="grey"
    )
    ticks = np.geomspace(1 / limit, limit, 5)
    axes.figure.colorbar(dots, label="brightness", ticks=ticks, format="{x:.3g}").minorticks_off()
    axes.quiver(
        *given.T[::-1],
        *moves.T[::-1],
        angles="xy",
        scale_units="xy",
        scale=1 / stretch,
        color=INK,
        width=0.004,
    )
    axes.add_patch(Circle((0, 0), found["objective_na"], fill=False, color="grey", linestyle="--"))
    axes.invert_yaxis()
    axes.set_title("The LEDs' moves" + (f", drawn {stretch} times as long" if stretch > 1 else ""))
