"""Off-axis holograms as the source of a scan's fields."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, silent
from distrecon.io.stack import Stack
from distrecon.io.streaming import map_frames
from distrecon.modalities.odt.geometry import OdtOptics
from distrecon.modalities.odt.importing.carrier import fringes
from distrecon.modalities.odt.importing.fields import (
    MeasuredField,
    Tilt,
    beside_sample,
    in_cycles,
    to_rytov,
)
from distrecon.modalities.odt.importing.side_band import (
    SideBand,
    fringe_frequency,
    relative_noise,
)
from distrecon.modalities.odt.importing.sources import FieldReader, FieldSource
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

_PROBES = 5
_WEAKEST = 0.2  # of the reference's side band
_SAME_PEAK = 2.0  # fringes across a frame
_DRIFT = 0.03  # of the fringes' frequency
_TABLE_ERROR = 0.1  # of the steepest illumination


@dataclass(frozen=True)
class Holograms(FieldSource):
    """The source whose fields are each hologram's side band over that of its reference."""

    references: Stack
    """Holograms without the sample: one for all frames, or one for each."""
    objective_na: float | None
    lower_index: bool
    """Whether the sample advances the light, which decides between the two side bands."""

    def selected(self, frames: Sequence[int]) -> Self:
        references = self.references.select(frames) if len(self.references) > 1 else self.references
        return replace(super().selected(frames), references=references)

    def as_lines(self, transposed: bool) -> NoReturn:
        raise InputError(f"{self.frames.where}: this is one hologram. Give one for each angle.")

    def reader(self, optics: OdtOptics, tilts: Sequence[Tilt], notes: Notes) -> FieldReader:
        carriers = np.array([in_cycles(tilt, optics) for tilt in tilts])
        peaks = self._peaks()
        if (signed := self._moving_with(carriers, peaks)) is None:
            signed = self._by_phase(optics, self._standing(peaks, carriers))
            notes.add(
                "Took the side band at ({:.3f}, {:.3f}) cycles a pixel, ".format(*signed[0])
                + f"which gives the sample a {'lower' if self.lower_index else 'higher'} index "
                "than its medium. If that is wrong, set lower_index = "
                f"{str(not self.lower_index).lower()}."
            )
        bands = [self._band(optics, *each) for each in zip(signed, carriers, strict=True)]
        return lambda index, raw: self._field(index, raw, bands[index])

    def _field(self, index: int, hologram: Floats, band: SideBand) -> MeasuredField:
        reference = self.references.frame(index % len(self.references))
        is_bad = ~(np.isfinite(hologram) & np.isfinite(reference))
        pictures = _finite(hologram), _finite(reference)
        field, empty = band.fields(pictures)
        strength = float(np.median(abs(empty)))
        is_weak = not np.median(abs(field)) > _WEAKEST * strength
        if is_weak or fringes(field * empty.conj()) > _SAME_PEAK:
            raise InputError(
                f"{self.frames.where}: {self.frames.names[index]} has no side band where its "
                "reference has one. Give off-axis holograms, each with a reference under the same "
                "light, or leave this frame out."
            )
        with np.errstate(all="ignore"):
            field /= empty
            field /= beside_sample(field)  # the two arms drift between exposures
        field[is_bad] = np.nan
        noise = math.hypot(*map(relative_noise, pictures)) / strength / math.sqrt(2)
        return MeasuredField(field, noise=noise)

    def _peaks(self) -> NDArray[np.float64]:
        """Return the frequency of each frame's fringes without the sample, up to its sign."""
        stack = self.references
        found = map_frames(lambda _, raw: fringe_frequency(_finite(raw)), stack, "", silent)
        for name, peak in zip(stack.names, found, strict=True):
            if peak is None:
                raise InputError(
                    f"{stack.where}: {name} has no side band, because it shows no fringes. Give "
                    "off-axis holograms as the camera took them. Phase images go under the key "
                    "phase, and for intensities alone, see the modality idt."
                )
        return np.broadcast_to(np.array(found), (len(self.frames), 2))

    def _moving_with(
        self, carriers: NDArray[np.float64], peaks: NDArray[np.float64]
    ) -> NDArray[np.float64] | None:
        """Return the peaks that follow the illumination, if just one side band's do.

        Those of the conjugate move the opposite way.
        """
        origins = (sign * peaks[0] - carriers[0] for sign in (1, -1))
        fits = [self._near(peaks, origin + carriers, carriers) for origin in origins]
        found = [each for each in fits if each is not None]
        return found[0] if len(found) == 1 else None

    def _standing(
        self, peaks: NDArray[np.float64], carriers: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the peaks of one of the side bands, if those stay in place."""
        if (found := self._near(peaks, peaks[:1], carriers)) is None:
            raise InputError(
                f"{self.references.where}: the fringes change from one reference to the next, but "
                "not as the key illumination says. Check the order of the references, and the "
                "order, the signs and the size of na_row and na_col."
                if carriers.any()
                else f"{self.references.where}: the fringes change from one reference to the next. "
                "For scanned light, give the key illumination in place of the angles."
            )
        return found

    def _near(
        self,
        peaks: NDArray[np.float64],
        expected: NDArray[np.float64],
        carriers: NDArray[np.float64],
    ) -> NDArray[np.float64] | None:
        """Return the peaks with the signs that put them where they are expected, if that can be."""
        signed = peaks * np.sign((peaks * expected).sum(1, keepdims=True))
        room = _SAME_PEAK / min(self.frames.frame_shape) + _TABLE_ERROR * abs(carriers).max()
        room += _DRIFT * math.hypot(*peaks[0])
        return signed if np.hypot(*(signed - expected).T).max() <= room else None

    def _by_phase(self, optics: OdtOptics, peaks: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return these peaks or their opposites: those that give the sample's phase its sign."""
        in_focus, phase = optics.model_copy(update={"distance_um": 0}), 0.0
        for index in range(0, len(peaks), math.ceil(len(peaks) / _PROBES)):
            band = self._band(optics, peaks[index], np.zeros(2))
            field = self._field(index, self.frames.frame(index), band)
            phase += float(np.nansum(to_rytov(field, in_focus, (0, 0)).values.imag))
        return peaks if (phase < 0) == self.lower_index else -peaks

    def _band(
        self, optics: OdtOptics, peak: NDArray[np.float64], carrier: NDArray[np.float64]
    ) -> SideBand:
        """Return the pupil's image. Its radius is at most half the way to the central band.

        Under tilted light it must also hold the direct light, and cannot be made smaller.
        """
        centre = peak - carrier
        pupil = (self.objective_na or optics.medium_index) * optics.pixel_um / optics.wavelength_um
        if not carrier.any():
            return SideBand(peak, centre, min(pupil, math.hypot(*centre) / 2))
        if math.hypot(*centre) <= pupil:
            raise InputError(
                f"{self.references.where}: the side band lies {math.hypot(*centre):.2g} cycles a "
                f"pixel from the central one, but its own radius is {pupil:.2g}, so the two cannot "
                "be told apart. Check objective_na and pixel_um, or record finer fringes."
            )
        return SideBand(peak, centre, pupil)


def _finite(hologram: Floats) -> Floats:
    filled = np.where(np.isfinite(hologram), hologram, np.float32(np.nan))
    bridge_gaps(filled)
    return filled
