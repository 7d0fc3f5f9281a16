"""Reconstruct a time-lapse, in which each volume starts from the one before."""

import matplotlib.pyplot as plt
import numpy as np

import distrecon

scan = {"modality": "ct", "angles_deg": np.arange(0, 180, 15), "centre": 47.5, "flats": 1e5}
geometry = {key: scan[key] for key in ("modality", "angles_deg", "centre")}
A = distrecon.operator(geometry | {"frame_shape": (1, 96)})
y, x = np.ogrid[-48:48, -48:48]
random, last = np.random.default_rng(0), None

for moment, axes in enumerate(plt.subplots(1, 4, figsize=(9, 2.6))[1]):
    bubble = np.hypot(y - 8, x + 6) < 8 + moment  # it grows
    truth = 0.02 * ((np.hypot(y, 1.2 * x) < 42) & ~bubble)[None, None]
    frames = random.poisson(1e5 * np.exp(-A(truth).numpy()))
    last = distrecon.reconstruct(
        scan | {"frames": frames, "remove_rings": False}, prior="tv", initial=last
    )
    error = np.linalg.norm(last.volume.values - truth) / np.linalg.norm(truth)
    print(
        f"Moment {moment} took {last.summary['iterations']} iterations; its error is {error:.3f}."
    )
    axes.imshow(last.volume["mu"][0], cmap="gray", vmin=0, vmax=0.024)
    axes.set(title=f"{last.summary['iterations']} iterations", xticks=[], yticks=[])
plt.savefig("time_lapse.png", bbox_inches="tight")
