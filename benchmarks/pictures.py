"""The public data that benchmarks read. docs/development.md says where it comes from."""

import os
from pathlib import Path

import numpy as np
from PIL import Image

DATA = Path(os.environ.get("DISTRECON_DATA", Path(__file__).parents[2] / "shared" / "data"))


def absent(name: str) -> bool:
    """Return whether this data set is missing, and say so."""
    if missing := not (DATA / name).exists():
        print(f"  Skipped: {DATA / name} is absent.")
    return missing


def set12(number: int, size: int | None = None) -> np.ndarray:
    """Return a picture of Set12, counted from 1, in 0..1."""
    with Image.open(DATA / "images-grey" / "Set12" / f"{number:02}.png") as picture:
        sized = picture if size is None else picture.resize((size, size), Image.Resampling.BICUBIC)
        return np.asarray(sized, np.float32) / 255


def mosaic() -> np.ndarray:
    """Return Set12's last four pictures as one of 1024²."""
    return np.block([[set12(9), set12(10)], [set12(11), set12(12)]])


def snr_db(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the SNR at the best gain and offset, as the IPA paper defines it."""
    x, y = (np.asarray(each, np.float64).ravel() for each in (estimate, truth))
    centred_x, centred_y = x - x.mean(), y - y.mean()
    explained = (centred_x @ centred_y) ** 2 / max(centred_x @ centred_x, 1e-300)
    return float(10 * np.log10(y @ y / (centred_y @ centred_y - explained)))


def psnr_db(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR of a picture in 0..1."""
    return float(-10 * np.log10(np.square(estimate - truth).mean()))


def with_noise(picture: np.ndarray, sigma: float) -> np.ndarray:
    """Add seeded white noise, and do not clip."""
    return picture + sigma * np.random.default_rng(0).standard_normal(picture.shape, np.float32)
