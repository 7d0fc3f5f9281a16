"""The microscope, its LEDs, and the depths to reconstruct."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.io.frame_set import Geometry
from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.common.optics import MediumIndex, Pixel, Wavelength
from distrecon.modalities.common.pupil import Pupil
from distrecon.modalities.idt.calibration.records import Calibration
from distrecon.validation import Number, Record, plausible

_NA_TOLERANCE = 1.02  # an LED this close to the pupil's edge is judged by its frame alone
_STEEPEST = 0.999  # of the medium's index


class IdtOptics(Record):
    """The optics and depths of an IDT scan, without LEDs. `pixel_um` is measured at the sample."""

    modality: Literal["idt"] = "idt"
    wavelength_um: Wavelength
    pixel_um: Pixel
    objective_na: Annotated[Number, plausible(0.005, 2, "give the objective's numerical aperture")]
    medium_index: MediumIndex
    z_um: DepthRange

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.objective_na >= self.medium_index:
            raise ValueError(
                f"objective_na ({self.objective_na:g}) is implausible: it must be below "
                f"medium_index ({self.medium_index:g}); check both"
            )
        return self


class IdtGeometry(IdtOptics, Geometry):
    """The optics, with one LED for each frame."""

    per_frame: ClassVar = frozenset({"illumination_na"})

    illumination_na: tuple[tuple[Number, Number], ...] = Field(min_length=1)
    """Each LED's (na_row, na_col). It sends the wave exp(+2πi(na_row·y + na_col·x)/λ)."""
    calibration: Calibration | None = Field(None, exclude=True)
    """What the models use in place of the given pupil and LEDs. It belongs to a run, not a scan."""

    @property
    def frame_count(self) -> int:
        return len(self.illumination_na)

    @property
    def led_na(self) -> NDArray[np.float64]:
        """The magnitude of each LED's NA."""
        pairs = np.fromiter(itertools.chain.from_iterable(self.illumination_na), np.float64)
        return np.hypot(pairs[::2], pairs[1::2])

    @property
    def is_dark_field(self) -> NDArray[np.bool_]:
        """Whether each LED, as it was given, lies clearly outside the pupil."""
        return self.led_na > _NA_TOLERANCE * self.objective_na

    @property
    def pupil(self) -> Pupil:
        """The pupil that the models use."""
        return self.calibration.pupil if self.calibration else Pupil(self.objective_na)

    def modelled_leds(self) -> NDArray[np.float64]:
        """Return each LED's (na_row, na_col, brightness, stray light), as the models use them."""
        if self.calibration is None:
            return np.hstack([self.illumination_na, np.tile([1.0, 0.0], (self.frame_count, 1))])
        leds = self.calibration.leds_for(self.illumination_na, self.is_dark_field)
        # A frame that is used as a bright one has its direct light, whatever a fit may say.
        limits = np.where(self.is_dark_field, np.inf, self.pupil.na)
        limits = limits.clip(max=_STEEPEST * self.medium_index)
        leds[:, :2] /= np.maximum(np.hypot(*leds.T[:2]) / limits, 1)[:, None]
        return leds

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        """Order frames by the angle of their LEDs around the axis."""
        leds = self.illumination_na
        # Rounded, so that LEDs on one spoke keep their order however the table was rounded.
        return sorted(frames, key=lambda frame: round(math.atan2(*leds[frame]) % math.tau, 3))

    def upsampling_for(self, frames: Sequence[int]) -> int:
        """Return the least --upsample whose grid holds all the light of these frames."""
        reach = self.objective_na + float(abs(np.array(self.illumination_na)[list(frames)]).max())
        return math.ceil(2 * reach * self.pixel_um / self.wavelength_um - 1e-9)

    @model_validator(mode="after")
    def _check_leds(self) -> Self:
        worst = int(self.led_na.argmax())
        if self.led_na[worst] >= self.medium_index:
            raise ValueError(
                f"LED {worst + 1} has an implausible NA of {self.led_na[worst]:.3g}, not below "
                f"medium_index ({self.medium_index:g}); give na_row and na_col as numerical "
                "apertures, not as angles or positions"
            )
        return self
