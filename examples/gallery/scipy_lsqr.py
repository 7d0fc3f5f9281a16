"""Solve a CT scan with SciPy's LSQR, on distrecon's projector."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator, lsqr

import distrecon

made = distrecon.simulate_ct("scan", size=128, slices=1, frames=180, photons=1e5, overwrite=True)
A = distrecon.operator(made["scan"])
frames = A.frames.numpy().ravel()
good_pixels = aslinearoperator(diags_array(1.0 * np.isfinite(frames)))  # NaN marks the others
x = lsqr(good_pixels @ A.as_scipy(), np.nan_to_num(frames), iter_lim=15)[0]

truth = distrecon.read_volume(made["truth"]).values
shown = {"truth": truth, "LSQR": x.reshape(A.volume_shape)}
print(f"The error is {np.linalg.norm(shown['LSQR'] - truth) / np.linalg.norm(truth):.3f}.")
for axes, (name, volume) in zip(plt.subplots(1, 2)[1], shown.items(), strict=True):
    axes.imshow(volume[0, 0], cmap="gray", vmin=0, vmax=truth.max())
    axes.set(title=name, xticks=[], yticks=[])
plt.savefig("scipy_lsqr.png", bbox_inches="tight")
