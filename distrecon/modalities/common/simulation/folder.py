"""The folder that a simulation writes."""

import re
from pathlib import Path

from distrecon.io.outputs import OutputKind

TRUTH = "truth.ome.zarr"
_MOST_VOXELS = 2**29

_WRITTEN = re.compile(
    rf"scan\.toml|leds\.csv|angles\.txt|fields\.npy|{TRUTH}|images|(led|view|flat|dark)_\d+\.tif"
)


def _holds_only_a_simulation(location: str) -> bool:
    folder = Path(location)
    entries = [*folder.glob("*"), *folder.glob("images/*")]
    return (folder / TRUTH).is_dir() and all(_WRITTEN.fullmatch(entry.name) for entry in entries)


SIMULATION = OutputKind("simulated scan with nothing added", _holds_only_a_simulation)


def check_truth_size(voxels: int) -> None:
    """Refuse, within a record's validator, a truth that is too large to be made in memory."""
    if voxels > _MOST_VOXELS:
        raise ValueError(f"the truth would have over {_MOST_VOXELS:,} voxels; lower size or slices")
