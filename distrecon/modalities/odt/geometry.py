"""The light, the angles and the rotation axis of an ODT scan."""

from typing import Annotated, Literal

from distrecon.modalities.common.optics import Depth, MediumIndex, Pixel, Wavelength
from distrecon.modalities.common.rotation import Rotation
from distrecon.validation import Number, Record, plausible

ObjectiveNa = Annotated[Number, plausible(0.005, 2, "give the objective's numerical aperture")]
AxisTilt = Annotated[Number, plausible(-45, 45, "swap the rows and columns of a sideways axis")]


class OdtOptics(Record):
    """The optics of an ODT scan, without its views. `pixel_um` is measured at the sample."""

    modality: Literal["odt"] = "odt"
    wavelength_um: Wavelength
    pixel_um: Pixel
    medium_index: MediumIndex
    distance_um: Depth
    """The distance along the light from the axis, or from z = 0, to the plane in focus."""

    @property
    def cycles(self) -> float:
        """The light's frequency in the medium, in cycles a pixel."""
        return self.medium_index * self.pixel_um / self.wavelength_um


class OdtGeometry(Rotation, OdtOptics):
    """A plane wave, and a rotation axis that is vertical in the frames."""
