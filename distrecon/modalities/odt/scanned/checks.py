"""The doubts that the fields raise before the solve: of their sign, and of the illumination."""

import itertools
import math
from typing import cast

import torch
from torch import Tensor

from distrecon.feedback import Doubt
from distrecon.io.frame_sources import as_modelled
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.consistency.table_turns import Turn
from distrecon.modalities.odt.checks import FAINT_PHASE
from distrecon.modalities.odt.scanned.geometry import ScannedGeometry, usual_depths
from distrecon.modalities.odt.scanned.inverse import faded_out
from distrecon.modalities.odt.scanned.model import ScannedModel
from distrecon.numerics import arrays

_FRAMES, _LEAST_FRAMES = 12, 6
_SIDE = 96  # pixels, after binning
_RIDGE = 0.01  # of a frame's gain on one frequency
_CLEARLY_BETTER = 0.7


def check_scanned_frames(frames: FramesInUse) -> Findings:
    """Test a few frames, in the middle of the view."""
    geometry = cast(ScannedGeometry, frames.dataset.geometry)
    binning = max(int(geometry.wavelength_um / geometry.pixel_um / (3 * geometry.pupil_na)), 1)
    binning = min(binning, frames.window[1].stop - frames.window[1].start)
    rows, columns = (_middle(side, binning) for side in frames.window)
    depths = usual_depths(geometry, [columns.stop - columns.start])
    model = ScannedModel(geometry.model_copy(update={"z_um": depths}), (rows, columns), binning)
    chosen = model.by_direction(frames.indices)[:: math.ceil(len(frames.indices) / _FRAMES)]
    source = as_modelled(frames.dataset.frame_source, None, binning)
    planes = torch.from_numpy(source.read(chosen, model.region))
    doubts = _sign_doubt(planes), _table_doubt(model, chosen, planes)
    return Findings(list(filter(None, doubts)))


def _middle(side: slice, binning: int) -> slice:
    room = side.stop - side.start
    length = min(_SIDE, room // binning) * binning or room
    return slice(start := side.start + (room - length) // 2, start + length)


def _sign_doubt(planes: Tensor) -> Doubt | None:
    if not planes[1::2].nanmean() < -FAINT_PHASE:
        return None
    return Doubt(
        "pixel-values",
        "The phase is mostly negative. That is right only if the sample has a lower index than its "
        "medium. If it has not, conjugate the fields or negate the phase. For holograms, negate "
        "na_row and na_col, or remove the key lower_index.",
    )


def _table_doubt(model: ScannedModel, frames: list[int], planes: Tensor) -> Doubt | None:
    """Find the reading under which the least volume explains the frames, by Tikhonov's cost."""
    if len(frames) < _LEAST_FRAMES:
        return None
    measured = faded_out(planes, model.operator(frames, arrays.CPU))
    gamma = 1 / (_RIDGE * model.slab.slices * (math.tau * model.slab.thickness) ** 2)

    def cost(reading: Turn) -> float:
        tilts = reading.of(model.geometry.illumination_na).tolist()
        geometry = model.geometry.model_copy(update={"illumination_na": tilts})
        other = ScannedModel(geometry, model.region, model.binning)
        operator, zero = other.operator(frames, arrays.CPU), arrays.zeros(other.basis.shape)
        return float(((measured - operator.fit(zero, measured, gamma, None)) * measured).sum())

    readings = itertools.starmap(Turn, itertools.product((False, True), (1, -1), (1, -1)))
    costs = {reading: cost(reading) for reading in readings}
    best, given = min(costs, key=costs.__getitem__), next(iter(costs.values()))
    if not costs[best] < _CLEARLY_BETTER * given:
        return None
    return Doubt(
        "illumination",
        "The frames fit another reading of the illumination, which leaves "
        f"{costs[best] / given:.0%} of the misfit. In the table, {best}.",
    )
