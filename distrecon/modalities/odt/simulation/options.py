"""The options of the simulator, and the microscope that they describe."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.common.simulation.folder import check_truth_size
from distrecon.modalities.common.simulation.sample import SampleOptions
from distrecon.modalities.odt.geometry import AxisTilt, OdtOptics
from distrecon.modalities.odt.scanned.geometry import usual_depths
from distrecon.validation import Number, Whole

OBJECTIVE_NA = 1.2
_LEAST_HOLOGRAM_SIDE = 32


class OdtSimulation(SampleOptions):
    """The keyword options of `simulate_odt`."""

    shape_options: ClassVar = ("beads",)

    size: Whole = Field(80, ge=16, le=4096)
    """The number of the camera's columns."""
    slices: Whole | None = Field(None, ge=1, le=4096)
    """The number of rows, by default `size`. With one, the sample is constant along the axis.

    With `illumination_na`, frames are square, and this is the volume's depth in pixels.
    """
    frames: Whole = Field(60, ge=2, le=100_000)
    """The number of views in a full turn, or of directions of the light."""
    beads: Whole = Field(8, ge=0, le=1000)
    """The largest number of organelles in the cell."""
    contrast: Number = Field(0.02, ge=0, le=0.5)
    """The delta_n of the cell's body, or of the densest voxel of `sample`."""
    photons: Number = Field(10_000, ge=1, le=1e12)
    """The mean number of photons in a pixel without a sample."""
    seed: Whole = Field(0, ge=0)
    illumination_na: Number | None = Field(None, gt=0, le=OBJECTIVE_NA)
    """Keep the sample still, and scan the light up to this NA."""
    holograms: bool = False
    """Write off-axis holograms in place of the fields. Their pixels are half as large."""
    axis_tilt_deg: AxisTilt = 0.0
    """How the rotation axis leans within the frames."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_truth_size(self.size**2 * (self.slices or self.size))
        if self.axis_tilt_deg and (self.illumination_na or self.rows == 1):
            raise ValueError("axis_tilt_deg is for a sample that turns, in several rows; drop it")
        if self.holograms and min(self.rows, self.size) < _LEAST_HOLOGRAM_SIDE:
            raise ValueError(
                f"holograms need {_LEAST_HOLOGRAM_SIDE} rows and columns; raise size or slices"
            )
        return self

    @property
    def rows(self) -> int:
        return self.size if self.illumination_na else self.slices or self.size

    @property
    def optics(self) -> OdtOptics:
        return OdtOptics(
            wavelength_um=0.532,
            pixel_um=0.0625 if self.holograms else 0.125,
            medium_index=1.333,
            distance_um=0 if self.illumination_na else 1.5,
        )

    @property
    def depths(self) -> DepthRange:
        """The slices of a sample that stands still."""
        if self.slices is None:
            return usual_depths(self.optics, (self.size, self.size))
        reach_um = (self.slices - 1) / 2 * self.optics.pixel_um
        return DepthRange(start=-reach_um, stop=reach_um, step=self.optics.pixel_um)

    @property
    def disk_bytes(self) -> int:
        return self.size * (
            8 * self.frames * self.rows + 11 * self.size * (self.slices or self.size)
        )
