"""The options that a model declares for itself."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import Field

from distrecon.operators.protocols import Window
from distrecon.validation import Record, Whole


class ModelOptions(Record):
    """A model's own options. Each field is a keyword of `reconstruct`, for that model alone."""

    found_by_import: ClassVar[tuple[str, ...]] = ()
    """The options that the import may find from the pixels."""
    for_import: ClassVar[tuple[str, ...]] = ()
    """The options that act on raw frames, and so cannot change a dataset."""
    for_direct_solution: ClassVar[tuple[str, ...]] = ()
    """The options that shape only the direct solution."""
    of_first_release: ClassVar[Mapping[str, Any]] = {}
    """The values of later options that a checkpoint of release 0.1 was made with."""

    @property
    def binning(self) -> int:
        """How many rows and columns of the frames are averaged into one as they are read."""
        return 1

    def is_changed(self, name: str) -> bool:
        """Return whether this option differs from its default."""
        return bool(getattr(self, name) != type(self).model_fields[name].default)

    def resolved(self, geometry: Any, window: Window) -> Self:
        """Return the options, with what the geometry and the crop give for those not set."""
        return self

    def needed_part(self, window: Window) -> Window:
        """Return the part of the cropped frames that the wanted part of the volume needs."""
        return window

    def for_part(self) -> Self:
        """Return the options for a trial on a smaller crop."""
        return self

    def for_timing(self, window: Window) -> Self:
        """Return options under which this part of the frames can be solved, right or not."""
        return self


class BinningOptions(ModelOptions):
    """The options of a model that can work on coarser frames."""

    bin: Whole = Field(1, ge=1, le=64)
    """Average this many rows and columns of the frames into one."""

    @property
    def binning(self) -> int:
        return self.bin
