"""The folder that a simulation writes."""

import re
from pathlib import Path

from distrecon.io.outputs import Product

TRUTH = "truth.ome.zarr"
MOST_VOXELS = 2**29
"""Of a truth that is made in memory."""

_WRITTEN = re.compile(
    rf"scan\.toml|leds\.csv|angles\.txt|fields\.npy|{TRUTH}|images|(led|view|flat|dark)_\d+\.tif"
)


def _holds_only_a_simulation(location: str) -> bool:
    folder = Path(location)
    entries = [*folder.glob("*"), *folder.glob("images/*")]
    return (folder / TRUTH).is_dir() and all(_WRITTEN.fullmatch(entry.name) for entry in entries)


SIMULATION = Product("simulated scan with nothing added", _holds_only_a_simulation)
