"""Damage to pictures, and a measure of it, for tests and benchmarks."""

import numpy as np
from PIL import Image, ImageDraw


def scratches(shape: tuple[int, ...]) -> np.ndarray:
    """Return where a picture is left whole by 20 seeded lines, each 2% of its side wide."""
    sheet, generator = Image.new("1", shape[::-1], 1), np.random.default_rng(0)
    for ends in generator.integers(0, min(shape), (20, 4)).tolist():
        ImageDraw.Draw(sheet).line(ends, fill=0, width=round(0.02 * min(shape)))
    return np.asarray(sheet)


def seam(parts: np.ndarray, whole: np.ndarray) -> float:
    """Return the most that a line is rougher than in the whole, over the mean roughness."""

    def roughness(volume: np.ndarray) -> np.ndarray:
        steps = (np.square(np.diff(volume, axis=axis)).mean((0, 1, 5 - axis)) for axis in (2, 3))
        return np.sqrt(np.concatenate(list(steps)))

    return float((roughness(parts) - roughness(whole)).max() / roughness(whole).mean())
