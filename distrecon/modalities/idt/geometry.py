"""The microscope, its LEDs, and the depths to reconstruct."""

import itertools
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.io.frame_set import Geometry
from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.common.optics import MediumIndex, Pixel, Wavelength
from distrecon.validation import Number, Record, plausible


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

    @property
    def frame_count(self) -> int:
        return len(self.illumination_na)

    @property
    def led_na(self) -> NDArray[np.float64]:
        """The magnitude of each LED's NA."""
        pairs = np.fromiter(itertools.chain.from_iterable(self.illumination_na), np.float64)
        return np.hypot(pairs[::2], pairs[1::2])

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

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if the pixels are too large for these frames."""
        finest = self.wavelength_um / (2 * (self.objective_na + self.led_na[list(frames)].max()))
        if self.pixel_um <= finest:
            return None
        return (
            f"The frames are aliased: pixel_um is {self.pixel_um:g}, and these optics need "
            f"{finest:.3g} or less. The finest detail is unreliable; --max-na can help."
        )
