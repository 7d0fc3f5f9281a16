"""The options of a simulated CT scan, and the sizes that follow from them."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.io.stack import MAX_FRAME_SIDE
from distrecon.modalities.common.simulation.sample import SampleOptions
from distrecon.modalities.ct.geometry import PixelSize
from distrecon.validation import Number, Whole, one_of, plausible

FLATS, DARKS = 20, 5

_SIZE = 256
_CONE_DEG = 20.0
_MAGNIFICATION = 2.0
_DETECTOR_PIXEL_UM = 100.0
_LARGE_OFFSET = 1 / 6  # of the detector's width
_FEW_COLUMNS = 18  # with fewer of the usual pixels, the detector would be implausibly near
_STEEPEST_PITCH = 10  # in heights of the detector for each turn
_CONE_OPTIONS = ("source_to_axis_mm", "source_to_detector_mm", "detector_pixel_um", "centre_row")

Distance = Annotated[Number, plausible(1e-2, 1e5, "give it in millimetres")]


class Cone(NamedTuple):
    """The lengths of a cone beam, under the names of their keys in scan.toml."""

    source_to_axis_mm: float
    source_to_detector_mm: float
    detector_pixel_um: float


class CtSimulation(SampleOptions):
    """The keyword options of `simulate_ct`. Rows and columns are those of upright frames."""

    shape_options: ClassVar = ("shapes",)

    size: Whole = Field(_SIZE, ge=8, le=MAX_FRAME_SIDE)
    """The number of the detector's columns."""
    slices: Whole = Field(16, ge=1, le=MAX_FRAME_SIDE)
    """The number of its rows: `size` for a cone, a tilt or laminography, a quarter for a helix."""
    frames: Whole = Field(180, ge=2, le=100_000)
    """The number of views over `span_deg`: 360 for a cone or laminography, and 720 for a helix."""
    span_deg: Number = Field(180.0, ge=10, le=36_000)
    """The turn, with the step after the last view: 360 for those two, and 1080 for a helix."""
    shapes: Whole = Field(24, ge=0, le=1000)
    """The largest number of grains and pores in the sample."""
    photons: Number = Field(10_000, ge=1, le=1e9)
    """The mean number of photons in a pixel without a sample."""
    offset: Number = 0.0
    """The offset of the rotation axis from the detector's middle, in pixels."""
    pixel_um: PixelSize = 10.0
    """The pixel's size in a parallel beam."""
    seed: Whole = Field(0, ge=0)
    geometry: Annotated[str, one_of(("parallel", "cone", "fan"))] = "parallel"
    """The beam. A fan is a cone with one row."""
    source_to_axis_mm: Distance | None = None
    """By default, the axis is halfway to the detector."""
    source_to_detector_mm: Distance | None = None
    """By default, it is twice `source_to_axis_mm`, or else gives a cone of 20°."""
    detector_pixel_um: PixelSize | None = None
    """By default, it gives a cone of 20° if a distance is given, and is 100 otherwise."""
    centre_row: Number | None = None
    """The row that a cone's central ray meets. By default, it is the middle row."""
    axis_tilt_deg: Number = Field(0.0, ge=-45, le=45)
    """The angle by which each frame is turned, so that the axis's column grows with the row."""
    lamino_deg: Number = Field(0.0, gt=-90, lt=90)
    """The angle between the beam and the plane in which the sample turns."""
    feed_mm: Number = 0.0
    """The distance that the source and the detector travel along z in each turn."""
    axis: Annotated[str, one_of(("vertical", "horizontal"))] = "vertical"
    """With a horizontal axis, the frames are stored transposed."""
    jitter: Number = Field(0.0, ge=0)
    """The standard deviation of each frame's random shift, in pixels."""

    @model_validator(mode="before")
    @classmethod
    def _default_to_the_geometrys_scan(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        size, geometry = values.get("size"), values.get("geometry")
        size = int(size) if isinstance(size, Integral) else _SIZE
        usual: dict[str, float] = {}
        if values.get("feed_mm"):
            usual = {"slices": size // 4, "frames": 720, "span_deg": 1080.0}
        elif geometry in ("cone", "fan") or values.get("lamino_deg"):
            usual = {"slices": size, "frames": 360, "span_deg": 360.0}
        elif values.get("axis_tilt_deg"):
            usual = {"slices": size}
        if values.get("sample") is not None:
            usual.pop("slices", None)
        return {**usual, **({"slices": 1} if geometry == "fan" else {}), **values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.offset) >= self.size / 2:
            raise ValueError(
                f"an offset of {self.offset:g} puts the axis off the detector; lower it"
            )
        if self.span_deg > 360 and not self.feed_mm:
            raise ValueError("only a helix turns beyond 360°; lower span_deg, or give feed_mm")
        if self.jitter > self.size / 8:
            raise ValueError(
                f"a jitter of {self.jitter:g} pixels throws the sample off the detector; lower it"
            )
        self._check_rows()
        self._check_beam()
        height_mm = self.slices * self.voxel_um / 1000
        if abs(self.feed_mm) > _STEEPEST_PITCH * height_mm:
            raise ValueError(
                f"a feed of {self.feed_mm:g} mm leaves most of the sample unseen, because the "
                f"detector sees only {height_mm:.3g} mm of the axis; lower feed_mm"
            )
        return self

    def _check_rows(self) -> None:
        if self.geometry == "fan" and self.slices > 1:
            raise ValueError("a fan beam has one row; drop slices, or choose the geometry cone")
        for name in ("axis_tilt_deg", "lamino_deg"):
            if self.slices == 1 and getattr(self, name):
                raise ValueError(f"{name} needs more than one row; drop it, or give more slices")

    def _check_beam(self) -> None:
        if (cone := self.cone) is None:
            for name in _CONE_OPTIONS:
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} is for a cone; drop it, or choose the geometry cone")
            return
        if "pixel_um" in self.model_fields_set:
            raise ValueError("pixel_um is for a parallel beam; give detector_pixel_um instead")
        if not 0 <= self.origin_row <= self.slices - 1:
            raise ValueError(
                f"a centre_row of {self.origin_row:g} is off the detector; "
                f"give one from 0 to {self.slices - 1}"
            )
        if cone.source_to_detector_mm < cone.source_to_axis_mm:
            raise ValueError(
                f"the detector, {cone.source_to_detector_mm:g} mm from the source, is nearer than "
                f"the axis at {cone.source_to_axis_mm:g} mm; raise source_to_detector_mm"
            )
        lean, (slices, side, _) = math.radians(self.lamino_deg), self.volume_shape()
        reach = side / math.sqrt(2) * math.cos(lean) + slices / 2 * abs(math.sin(lean))
        if (reach_mm := reach * self.voxel_um / 1000) >= cone.source_to_axis_mm:
            raise ValueError(
                f"the source, {cone.source_to_axis_mm:g} mm from the axis, is inside the volume, "
                f"which reaches {reach_mm:.3g} mm; check the units, and raise "
                "source_to_detector_mm or lower detector_pixel_um"
            )

    @property
    def cone(self) -> Cone | None:
        """The cone's lengths with the defaults filled in, or None for a parallel beam."""
        if self.geometry == "parallel":
            return None
        mm_per_um = self.size / (2000 * math.tan(math.radians(_CONE_DEG / 2)))
        to_axis, pixel = self.source_to_axis_mm, self.detector_pixel_um
        to_detector = self.source_to_detector_mm or (to_axis and _MAGNIFICATION * to_axis)
        if not to_detector:
            pixel = pixel or _DETECTOR_PIXEL_UM * math.ceil(_FEW_COLUMNS / self.size)
            to_detector = _rounded(pixel * mm_per_um)
        pixel = pixel or _rounded(to_detector / mm_per_um)
        return Cone(to_axis or to_detector / _MAGNIFICATION, to_detector, pixel)

    @property
    def voxel_um(self) -> float:
        """The size of a pixel at the axis, which is also that of the truth's voxels."""
        if (cone := self.cone) is None:
            return self.pixel_um
        return cone.detector_pixel_um * cone.source_to_axis_mm / cone.source_to_detector_mm

    @property
    def source_voxels(self) -> float:
        """The distance from the source to the axis in voxels. A parallel beam's is infinite."""
        return 1000 * cone.source_to_axis_mm / self.voxel_um if (cone := self.cone) else math.inf

    @property
    def centre(self) -> float:
        return (self.size - 1) / 2 + self.offset

    @property
    def origin_row(self) -> float:
        """The row on which the point z = y = x = 0 falls, before any tilt, feed or shift."""
        if self.centre_row is not None:
            return self.centre_row
        return (self.slices - 1) / 2 if self.is_centred else 0.0

    @property
    def is_centred(self) -> bool:
        """Whether z = 0 is the volume's middle. Otherwise it is the first slice."""
        return self.geometry != "parallel" or bool(self.lamino_deg or self.feed_mm)

    @property
    def is_plain(self) -> bool:
        """Whether each row of the detector sees one slice and no other."""
        return not (self.is_centred or self.axis_tilt_deg or self.jitter)

    @property
    def is_widened(self) -> bool:
        """Whether the sample is wider than the detector's shorter side can see."""
        is_large = abs(self.offset) > _LARGE_OFFSET * self.size
        return self.is_centred and is_large and self.span_deg >= 360

    @property
    def angles_deg(self) -> NDArray[np.float64]:
        return self.span_deg * np.arange(self.frames, dtype=np.float64) / self.frames

    def volume_shape(self, angles_deg: NDArray[np.float64] | None = None) -> tuple[int, int, int]:
        """Return the truth's size (z, y, x), for the scan's own angles or for others."""
        turns = float(np.ptp(self.angles_deg if angles_deg is None else angles_deg)) / 360
        side = self.size + (math.ceil(2 * abs(self.offset) - 0.25) if self.is_widened else 0)
        return self.slices + round(1000 * abs(self.feed_mm) * turns / self.voxel_um), side, side

    @property
    def disk_bytes(self) -> int:
        pixels = self.slices * self.size * (self.frames + FLATS + DARKS)
        return 4 * pixels + 6 * math.prod(self.volume_shape())


def _rounded(length: float) -> float:
    return float(f"{length:.3g}")
