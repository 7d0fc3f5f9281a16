"""Scans of any size for timing: the algae microscope's optics, with random frames."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

SIZE, SLICES = 1024, 32


def optics(slices: int = SLICES) -> dict[str, Any]:
    """Return the keys of a scan, but for its frames and LEDs."""
    return {
        "modality": "idt",
        "wavelength_um": 0.63,
        "pixel_um": 0.6455,
        "objective_na": 0.25,
        "medium_index": 1.33,
        "z_um": {"start": -2.5 * (slices - 1), "stop": 2.5 * (slices - 1), "step": 5},
    }


def leds(count: int, most_na: float = 0.235) -> np.ndarray:
    """Return LEDs that fill the pupil evenly."""
    na = most_na * np.sqrt((np.arange(count) + 0.5) / count)
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.stack([na * np.sin(angle), na * np.cos(angle)], axis=1)


def write_scan(folder: Path, frames: int, size: int, slices: int) -> Path:
    """Write a TIFF series and its scan.toml."""
    folder.mkdir()
    generator = np.random.default_rng(0)
    for index in range(frames):
        tifffile.imwrite(
            folder / f"{index}.tif", generator.integers(9000, 11000, (size, size), np.uint16)
        )
    np.savetxt(folder / "leds.csv", leds(frames), header="na_row na_col")
    keys = {**optics(slices), "frames": "*.tif", "illumination": "leds.csv"}
    depths = keys.pop("z_um")
    lines = [
        *(f"{k} = {v!r}" for k, v in keys.items()),
        *(f"z_um.{k} = {v}" for k, v in depths.items()),
    ]
    (folder / "scan.toml").write_text("\n".join(lines))
    return folder / "scan.toml"
