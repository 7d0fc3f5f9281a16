"""The measured tooth: how well every fourth view predicts the others."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

import distrecon
from benchmarks.harness import Figure, command
from benchmarks.pictures import DATA, absent
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators.parallel_model import ParallelModel
from distrecon.numerics import arrays


def unseen_view_errors(path: Path, *runs: dict[str, Any]) -> list[float]:
    """Return each run's mean squared error. The unseen views get their flats and darks alone."""
    with h5py.File(path) as file:
        frames, flats, darks, angles = (
            file["exchange"][name][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    scan = {"modality": "ct", "frames": frames[::4], "angles_deg": angles[::4]}
    unseen = [view for view in range(len(angles)) if view % 4]
    measured = -np.log((frames[unseen] - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))
    errors = []
    for options in runs:
        result = distrecon.reconstruct({**scan, "flats": flats, "darks": darks}, **options)
        geometry = CtGeometry(
            angles_deg=angles.tolist(), centre=result.summary["parameters"]["centre"]
        )
        model = ParallelModel(geometry, (slice(0, frames.shape[1]), slice(0, frames.shape[2])))
        x = model.basis.analyse(torch.from_numpy(result.volume.values))
        predicted = model.operator(unseen, arrays.CPU).forward(x).numpy()
        errors.append(float(np.square(predicted - measured).mean()))
    return errors


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("ct-tooth-dxchange"):
        return
    path = DATA / "ct-tooth-dxchange" / "tooth.h5"
    others = ({"nonnegative": True}, {"prior": "cnn"}, {"prior": "none"})
    fbp, default, *errors = unseen_view_errors(path, {"solver": "direct"}, {}, *others)
    yield Figure("The default's squared error over FBP's", default / fbp, at_most=0.5)
    for options, error in zip(others, errors, strict=True):
        yield Figure(f"  with {options}", error / fbp)
    with tempfile.TemporaryDirectory() as folder:
        for scan in (path, DATA / "ct-savu-tiffs"):
            done = command("reconstruct", scan, "-o", Path(folder, "v.ome.zarr"), "--overwrite")
            yield Figure(f"{scan.name} with no options", done["wall_seconds"], "s")
            yield Figure("  its centre", done["parameters"]["centre"])
