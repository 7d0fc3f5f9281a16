"""A PNG of one slice, or a sheet of slices for several centres. Each voxel is at least a pixel."""

import io
import math
import zlib
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from distrecon.io.stores import software
from distrecon.io.volume import display_range, sample_of
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid
from distrecon.report.views import to_levels

_LEAST_SIDE, _DETAIL_SIDE = 256, 512  # pixels of a panel; voxels of a wide slice that a sheet shows
_LEAST_WIDTH, _LINE, _GAP = 560, 26, 6  # pixels
_CELL = 16  # voxels, in which detail is summed
_MARK = "#ffb000"


def render_sheet(
    slices: Sequence[Floats], grid: Grid, title: str, centres: Sequence[float], found: float | None
) -> bytes:
    """Draw the slices with one range of greys. Of `centres`, the nearest to `found` is marked."""
    offsets = [abs(centre - (found or 0)) for centre in centres]
    nearest = int(np.argmin(offsets)) if centres else 0
    is_marked = (
        bool(centres) and found is not None and min(centres) - 1 <= found <= max(centres) + 1
    )
    y, x = _busiest(slices[nearest]) if centres else (slice(None), slice(None))
    parts = [plane[y, x] for plane in slices]
    shades = display_range(sample_of(parts[nearest], 8))
    zoom = math.ceil(_LEAST_SIDE / max(parts[0].shape))
    height, width = (zoom * side for side in parts[0].shape)
    across, label = math.ceil(math.sqrt(len(parts))), _LINE * bool(centres)
    step_y, step_x = height + label + _GAP, width + _GAP
    size = max(across * step_x + _GAP, _LEAST_WIDTH), math.ceil(len(parts) / across) * step_y
    sheet = Image.new("RGB" if centres else "L", (size[0], size[1] + 2 * _LINE + _GAP))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    greys = f"{grid.channels[0]} from {shades[0]:.3g} (black) to {shades[1]:.3g} (white)"
    if parts[0].shape != slices[0].shape:
        greys += f", in the voxels y {y.start}:{y.stop} and x {x.start}:{x.stop}"
    for number, text in enumerate((title, greys)):
        draw.text((_GAP, _GAP + number * _LINE), text, "white", font)
    for number, part in enumerate(parts):
        left, top = _GAP + number % across * step_x, 2 * _LINE + _GAP + number // across * step_y
        levels = to_levels(part, shades).repeat(zoom, 0).repeat(zoom, 1)
        sheet.paste(Image.fromarray(levels), (left, top + label))
        if centres and number == nearest and is_marked:
            draw.text(
                (left, top + 3), f"centre {centres[number]:g} (found: {found:g})", _MARK, font
            )
            corners = left - 3, top + label - 3, left + width + 2, top + label + height + 2
            draw.rectangle(corners, outline=_MARK, width=3)
        elif centres:
            draw.text((left, top + 3), f"centre {centres[number]:g}", "white", font)
    (notes := PngImagePlugin.PngInfo()).add_text("Software", software())
    sheet.save(png := io.BytesIO(), "PNG", pnginfo=notes, compress_type=zlib.Z_RLE)
    return png.getvalue()


def _busiest(plane: Floats) -> tuple[slice, slice]:
    """Return the square of a wide slice that has the most detail above the noise."""
    rows, columns = (side // _CELL for side in plane.shape)
    if max(plane.shape) <= 1.5 * _DETAIL_SIDE or min(rows, columns) < 2:
        return slice(0, plane.shape[0]), slice(0, plane.shape[1])
    cells = plane[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, -1, _CELL).mean((1, 3))
    edges = np.hypot(*np.gradient(cells))
    detail = scipy.ndimage.uniform_filter(edges, _DETAIL_SIDE // _CELL, mode="constant")
    middle = np.unravel_index(detail.argmax(), detail.shape)
    top, left = (
        max(min(int(at) * _CELL - _DETAIL_SIDE // 2, side - _DETAIL_SIDE), 0)
        for at, side in zip(middle, plane.shape, strict=True)
    )
    return slice(top, top + _DETAIL_SIDE), slice(left, left + _DETAIL_SIDE)
