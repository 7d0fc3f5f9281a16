"""What the models of a sample that turns about an axis share: their crop, binning and centre."""

from dataclasses import dataclass
from typing import Self

from distrecon.errors import InputError
from distrecon.io.frame_sources import binned_size
from distrecon.modalities.common.rotation import Rotation, RotationOptions
from distrecon.numerics.communicator import SINGLE_PROCESS, Communicator
from distrecon.operators.protocols import Model, Window


@dataclass(frozen=True)
class RotationModel(Model):
    """The base of a model whose frames are cropped to `region`, and then binned."""

    geometry: Rotation
    region: Window
    """The part of the detector that is used, in its own pixels."""
    binning: int = 1
    communicator: Communicator = SINGLE_PROCESS

    def __post_init__(self) -> None:
        centre, columns = self.geometry.centre, self.region[1]
        if centre is not None and not columns.start - 0.5 <= centre <= columns.stop - 0.5:
            raise InputError(
                f"The rotation axis, at column {centre:g}, lies outside the columns "
                f"{columns.start}:{columns.stop} that are used. Check the centre and --crop."
            )

    @classmethod
    def build(cls, geometry: Rotation, window: Window, options: RotationOptions) -> Self:
        """Return the model of this part of the frames, with the options' centre and binning."""
        return cls(geometry.with_centre(options.centre), window, options.bin)

    @property
    def frame_rows(self) -> int:
        """The number of rows in the cropped and binned frames."""
        return binned_size(self.region, self.binning)[0]

    @property
    def frame_columns(self) -> int:
        """The number of columns in the cropped and binned frames."""
        return binned_size(self.region, self.binning)[1]

    @property
    def centre(self) -> float:
        """The axis's column in the cropped and binned frames: their middle, while it is unknown."""
        known = self.geometry.centre
        return (self.frame_columns - 1) / 2 if known is None else self.binned_column(known)

    def binned_column(self, column: float) -> float:
        """Return where a column of the detector lies in the cropped and binned frames."""
        return (column - int(self.region[1].start) + 0.5) / self.binning - 0.5
