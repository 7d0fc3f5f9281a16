"""The options of a CT reconstruction."""

from typing import Literal

from distrecon.modalities.common.rotation import RotationOptions


class CtOptions(RotationOptions):
    """The options of the parallel-beam model, and of the import that a run begins with."""

    rings: Literal["auto", "none", "strong"] | None = None
    """How the import removes rings. By default the scan's key `remove_rings` decides."""
