"""Reconstruct frames that are already in memory, and judge the result by held-out frames."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import distrecon

with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary, "beads")
    distrecon.simulate_idt(folder, size=64, slices=9, beads=3)
    frames = np.stack([tifffile.imread(path) for path in sorted(folder.glob("images/*.tif"))])
    leds = np.loadtxt(folder / "leds.csv", delimiter=",", skiprows=1, usecols=(1, 2))

scan = {
    "modality": "idt",
    "frames": frames,  # (frame, row, column); a tensor works too
    "illumination": leds,  # (frame, na_row or na_col)
    "wavelength_um": 0.515,
    "pixel_um": 0.1625,
    "objective_na": 0.65,
    "medium_index": 1.33,
    "z_um": {"start": -3, "stop": 3, "step": 0.75},
}
result = distrecon.reconstruct(scan, holdout=8)

print("Largest delta_n:", result.volume["delta_n"].max())
print("Held-out variance explained:", result.summary["holdout_explained"])
