"""The scan of a sample that turns, and the search for its axis."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Progress, SilentNotes
from distrecon.io.scan import Imported
from distrecon.modalities.common.consistency import readings
from distrecon.modalities.common.consistency.centre import find_centre
from distrecon.modalities.common.consistency.miniature import (
    Miniature,
    bins_for,
    choose_views,
    shrunk,
)
from distrecon.modalities.common.importing.shadow import find_shadow, in_bands
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.odt.checks import PRECISION
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.importing.fields import ComplexField
from distrecon.modalities.odt.importing.scan import OdtScan
from distrecon.numerics.arrays import Floats
from distrecon.numerics.resampling import turned
from distrecon.numerics.row_filters import bridge_gaps

_SAME_CENTRE = 0.3  # pixels; diffraction makes opposite views differ by as much
_OFF_CENTRE = "The rotation axis was found at column {:g}, and not in the middle, at {:g}."


@dataclass(frozen=True)
class RotatingScan(OdtScan):
    """A scan whose frames are refocused onto the axis, and turned so that the axis is upright."""

    is_read_by_rows: ClassVar = True

    geometry: OdtGeometry
    axis_tilt_deg: float = 0.0

    def narrowed(self, rows: slice, options: RotationOptions) -> Self:
        # Refocusing takes the whole frame.
        return dataclasses.replace(self, geometry=self.geometry.with_centre(options.centre))

    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        if self.axis_tilt_deg and self.geometry.centre is None:
            return self._import_around_unknown_centre(write, progress)
        return self._import(write, progress)

    def _import_around_unknown_centre(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        """Find the centre in frames that are turned about their middle, and then turn about it."""
        trial = dataclasses.replace(self, notes=SilentNotes())._import(lambda *_: None, progress)
        centre = middle = (self.shape[2] - 1) / 2
        if trial.calibration:
            offset = (trial.calibration["centre"] - middle) / math.cos(self._tilt_rad)
            centre = round(middle + offset, 2)
            self.notes.add(*[_OFF_CENTRE.format(centre, middle)] * bool(offset))
        centred = dataclasses.replace(self, geometry=self.geometry.with_centre(centre))
        found = centred._import(write, progress)
        return found._replace(calibration=dict.fromkeys(trial.calibration, centre))

    def _import(self, write: Callable[[int, NDArray[Any]], None], progress: Progress) -> Imported:
        angles, lines = np.array(self.geometry.angles_deg), dict[int, Floats]()
        sampled = set(choose_views(angles, math.prod(self.shape[1:])).tolist())

        def keep(index: int, values: ComplexField) -> None:
            write(index, values := self._upright(values))
            if index in sampled:
                lines[index] = in_bands(values.imag)

        records = self._convert(self.geometry, [(0, 0)] * len(angles), keep, progress)
        usable = {view: lines[view] for view in sorted(lines) if not records[view].left_out}
        geometry, calibration = self._measured(usable)
        return Imported(geometry, records, calibration=calibration)

    @property
    def _tilt_rad(self) -> float:
        return math.radians(self.axis_tilt_deg)

    def _upright(self, values: ComplexField) -> ComplexField:
        """Turn Rytov data about the axis's place in the middle row. The corners become NaN."""
        if not self.axis_tilt_deg:
            return values
        row, column = ((side - 1) / 2 for side in values.shape)
        pivot = row, column if self.geometry.centre is None else self.geometry.centre
        real, imaginary = (
            turned(part.copy(), np.zeros(2), self._tilt_rad, pivot)
            for part in (values.real, values.imag)
        )
        return np.asarray(real + 1j * imaginary, np.complex64)

    def _measured(self, phases: Mapping[int, Floats]) -> tuple[OdtGeometry, dict[str, float]]:
        """Return the geometry with its order and its centre settled, and what was measured.

        `phases` has a few bands of rows from each of the views that show the axis.
        """
        angles, columns = np.array(self.geometry.angles_deg), self.shape[2]
        names, where, views = self.source.frames.names, self.source.frames.where, list(phases)
        middle, centre, calibration = (columns - 1) / 2, self.geometry.centre, {}
        if views:
            bridge_gaps(lines := np.array(list(phases.values())))
            if readings.needs_settling(angles, names):
                bins = bins_for(*lines.shape[1:])
                scan = Miniature(
                    shrunk(lines, bins), angles[views], np.array(views), bins, PRECISION
                )
                angles = readings.settled_angles(scan, angles, names, where, self.notes)
            if centre is None:
                read = lines.astype(np.float64).__getitem__
                found = find_centre(angles[views], read, columns, find_shadow(list(lines)))
                if found.is_measured:
                    is_off = abs(found.centre - middle) > _SAME_CENTRE
                    calibration["centre"] = centre = round(found.centre, 2) if is_off else middle
                    self.notes.add(*[_OFF_CENTRE.format(centre, middle)] * is_off)
        found_here = {
            "centre": middle if centre is None else centre,
            "angles_deg": (*angles.tolist(),),
        }
        return self.geometry.model_copy(update=found_here), calibration
