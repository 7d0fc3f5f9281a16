"""The options that a model declares for itself."""

from typing import Any, ClassVar, Self

from distrecon.operators.protocols import Window
from distrecon.validation import Record


class ModelOptions(Record):
    """A model's own options. Each field is a keyword of `reconstruct`, for that model alone."""

    found_by_import: ClassVar[tuple[str, ...]] = ()
    """The options that the import may find from the pixels."""

    @property
    def binning(self) -> int:
        """How many rows and columns of the frames are averaged into one as they are read."""
        return 1

    def resolved(self, geometry: Any) -> Self:
        """Return the options, with the values that the scan's geometry gives for those not set."""
        return self

    def for_timing(self, window: Window) -> Self:
        """Return options under which this part of the frames can be solved, right or not."""
        return self
