"""What the reader of a scanner's file is given, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Keys = Mapping[str, Any]
"""Keys of a scan.toml."""


class ScannerScan(NamedTuple):
    """A scanner's file in distrecon's own terms."""

    keys: Keys
    """They include `frames`, as an opened stack."""
    shifts: Sequence[tuple[float, float]] | None = None
    """How many rows and columns each projection shows the sample away from its usual place."""


def has_angles(given: Keys) -> bool:
    """Return whether the user's keys take the place of the file's angles."""
    return bool({"angles_deg", "angles_rad", "vectors"} & given.keys())
