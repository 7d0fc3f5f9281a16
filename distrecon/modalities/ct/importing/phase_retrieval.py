"""Phase retrieval for a sample of one material, and the fringes that call for it.

Paganin, Mayo, Gureyev, Miller and Wilkins, "Simultaneous phase and amplitude extraction from a
single defocused image of a homogeneous object".
"""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np

from distrecon.feedback import Doubt
from distrecon.modalities.common.importing.frame_statistics import deviation
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps
from distrecon.numerics.smoothing import smoothed
from distrecon.validation import Number, Record, plausible

Energy = Annotated[Number, plausible(0.2, 1000, "give it in keV, not in eV")]
Distance = Annotated[
    Number, plausible(0.01, 30_000, "give the distance from sample to detector in millimetres")
]
DeltaBeta = Annotated[Number, plausible(0.01, 1e5, "give the ratio δ/β, such as 100")]

_KEV_UM = 1.239842e-3  # a photon's energy times its wavelength
_REACH, _LEAST_HALO = 10, 8  # times the filter's length; rows
_LEAST_TRANSMISSION = 1e-6

_ROWS_SEEN = 64
_FRINGE_COLUMNS = 8
_FRINGE, _FRINGE_DEVIATIONS = 0.08, 4.0  # of a row's deepest shadow
_FRINGED_SHARE = 0.15  # of the sample's edges


class Paganin(Record):
    """The filter 1 / (1 + π·λ·L·(δ/β)·|f|²) on a view's transmission."""

    energy_kev: Energy
    propagation_mm: Distance
    delta_beta: DeltaBeta
    pixel_um: float

    @property
    def length(self) -> float:
        """The pixels over which the filter's kernel falls by a factor of e."""
        area_um2 = _KEV_UM / self.energy_kev * 1000 * self.propagation_mm * self.delta_beta
        return math.sqrt(area_um2 / (4 * math.pi)) / self.pixel_um

    @property
    def halo(self) -> int:
        """The rows on each side of a row that it depends on."""
        return math.ceil(_REACH * self.length) + _LEAST_HALO

    def __call__(self, attenuation: Floats) -> Floats:
        """Return a view's attenuation without the fringes. The view is mirrored at its edges."""
        is_bad = np.isnan(attenuation)
        bridge_gaps(absorbed := -np.expm1(-attenuation))
        absorbed = smoothed(absorbed, self.length)
        retrieved: Floats = -np.log1p(-absorbed.clip(max=1 - _LEAST_TRANSMISSION))
        retrieved[is_bad] = np.nan
        return retrieved

    def __str__(self) -> str:
        return (
            f"{self.energy_kev:g} keV, {self.propagation_mm:g} mm, δ/β = {self.delta_beta:g} and "
            f"pixels of {self.pixel_um:g} µm"
        )


def fringe_doubt(views: Iterable[Floats], paganin: Paganin | None) -> Doubt | None:
    """Return a doubt if the sample's outline has a bright fringe, after any phase retrieval."""
    heights = [height for view in views for height in _fringe_heights(view, paganin)]
    if not heights or (height := float(np.quantile(heights, 1 - _FRINGED_SHARE))) < _FRINGE:
        return None
    remedy = "For phase retrieval, give delta_beta in a scan.toml."
    if paganin:
        remedy = "Phase retrieval is too weak: check the energy and distance, or raise delta_beta."
    return Doubt(
        "model",
        f"The sample's edges have bright fringes, of {height:.0%} of its deepest shadow, as phase "
        f"contrast makes them. Edges in the volume will be exaggerated. {remedy}",
    )


def _fringe_heights(view: Floats, paganin: Paganin | None) -> list[float]:
    """Return how much brighter than air each row is just outside its shadow, on either side."""
    if view.shape[1] < 4 * _FRINGE_COLUMNS:
        return []
    step = len(view) // _ROWS_SEEN + 1
    least = _FRINGE_DEVIATIONS * deviation(np.diff(view[::step], 2) / math.sqrt(6))
    bridge_gaps(rows := (paganin(view) if paganin else view)[::step].copy())
    heights = []
    for row in rows[rows.max(1) > max(rows.max() / 4, least)]:
        for line in (row, row[::-1]):
            edge = int(np.argmax(line > max(line.max() / 4, least)))
            outside = line[max(edge - 3 * _FRINGE_COLUMNS, 0) : edge]
            if len(outside) > _FRINGE_COLUMNS // 2:
                height = min(float(np.median(outside)), 0) - outside[-_FRINGE_COLUMNS:].min()
                heights.append(float(height / line.max()) * (height > least))
    return heights
