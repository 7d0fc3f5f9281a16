"""What `info` says of a scan, a dataset and a volume."""

from collections.abc import Sequence
from typing import Any

from distrecon.io.dataset import Dataset, Scan
from distrecon.io.stores import VERSIONS
from distrecon.io.volume import StoredVolume


def describe_scan(scan: Scan, location: str, notes: Sequence[str]) -> dict[str, Any]:
    """Describe raw frames."""
    return {"kind": "scan", "path": location, **_frames(scan), "notes": list(notes)}


def describe_dataset(dataset: Dataset) -> dict[str, Any]:
    """Describe a dataset."""
    usable = [frame for frame in dataset.contents.frames if frame.left_out is None]
    return {
        "kind": "dataset",
        "path": dataset.frames.location,
        "format_version": VERSIONS["dataset"],
        **_frames(dataset),
        "frames_usable": len(usable),
        "left_out": left_out(dataset),
        "bad_pixels": sum(frame.bad_pixels for frame in usable),
        "source": dataset.contents.source,
        "notes": list(dataset.contents.notes),
    }


def describe_volume(volume: StoredVolume) -> dict[str, Any]:
    """Describe a volume, and how it was made."""
    return {
        "kind": "volume",
        "path": volume.location,
        "format_version": VERSIONS["volume"],
        "shape": list(volume.shape),
        **{key: list(v) if isinstance(v, tuple) else v for key, v in vars(volume.grid).items()},
        **volume.record,
    }


def left_out(dataset: Dataset) -> list[dict[str, Any]]:
    """List the frames that cannot be used."""
    return [
        {"index": index, "name": frame.name, "reason": frame.left_out}
        for index, frame in enumerate(dataset.contents.frames)
        if frame.left_out
    ]


def _frames(frames: Scan | Dataset) -> dict[str, Any]:
    return {
        "modality": frames.geometry.modality,
        "shape": list(frames.shape),
        "frames": frames.shape[0],
        "geometry": frames.geometry.model_dump(mode="json", exclude={"modality"}),
    }
