"""Print the error of a reconstruction against a simulation's truth.

Usage: python compare_with_truth.py VOLUME.ome.zarr TRUTH.ome.zarr
"""

import sys

import numpy as np

import distrecon

volume, truth = (distrecon.read_volume(path) for path in sys.argv[1:3])
error = np.linalg.norm(volume.values - truth.values) / np.linalg.norm(truth.values)
print(f"Relative error against the truth: {error:.3f}")
for channel in truth.channels:
    inside = truth[channel] > 0.9 * truth[channel].max()
    if inside.any():
        found, true = volume[channel][inside].mean(), truth[channel][inside].mean()
        print(f"Mean {channel} inside the beads: {found:.4f}, truly {true:.4f}")
