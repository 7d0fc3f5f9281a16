"""The folder that a simulation writes."""

import re
from pathlib import Path

from distrecon.io.outputs.kinds import VOLUME, OutputKind

TRUTH = "truth.ome.zarr"
_MOST_VOXELS = 2**29

_WRITTEN = re.compile(
    rf"scan\.toml|(leds|illumination)\.csv|angles\.txt|(fields|holograms|references)\.npy|{TRUTH}"
    r"|images|(led|view|flat|dark)_\d+\.tif"
)


def _additions(location: str) -> list[str]:
    folder = Path(location)
    entries = [*folder.glob("*"), *folder.glob("images/*")]
    added = [each for each in entries if each.is_symlink() or not _WRITTEN.fullmatch(each.name)]
    in_truth = (f"{TRUTH}/{name}" for name in VOLUME.additions(f"{location}/{TRUTH}"))
    return [*(str(each.relative_to(folder)) for each in added), *in_truth]


SIMULATION = OutputKind(
    "simulated scan", lambda location: VOLUME.is_at(f"{location}/{TRUTH}"), _additions
)


def check_truth_size(voxels: int) -> None:
    """Refuse, within a record's validator, a truth that is too large to be made in memory."""
    if voxels > _MOST_VOXELS:
        raise ValueError(f"the truth would have over {_MOST_VOXELS:,} voxels; lower size or slices")
