"""The simulated scan on which CT's peers are raced: 512² × 64 slices from 180 views."""

from typing import Any, NamedTuple

import numpy as np

from distrecon.modalities.ct.phantom import line_integrals, scatter_shapes, section

SIZE, SLICES, VIEWS, PHOTONS = 512, 64, 180, 10_000
CENTRE = (SIZE - 1) / 2
ANGLES = np.arange(VIEWS) * np.pi / VIEWS
INSIDE = np.hypot(*(np.indices((SIZE, SIZE)) - CENTRE)) < CENTRE - 1


class Rod(NamedTuple):
    """Counts (view, row, column), and the truth per pixel."""

    counts: np.ndarray
    truth: np.ndarray

    @property
    def attenuation(self) -> np.ndarray:
        return -np.log(self.counts / np.float32(PHOTONS))

    @property
    def scan(self) -> dict[str, Any]:
        """The scan for distrecon. Like its peers, it knows the centre and looks for no rings."""
        flats = np.full(self.counts.shape[1:], PHOTONS)
        known = {"angles_rad": ANGLES, "centre": CENTRE, "remove_rings": False}
        return {"modality": "ct", "frames": self.counts, "flats": flats, **known}

    def psnr(self, volume: np.ndarray) -> float:
        """Score a volume inside the circle that all views see."""
        error = np.square(volume - self.truth)[:, INSIDE].mean()
        return float(10 * np.log10(self.truth.max() ** 2 / error))


def simulate(seed: int = 0, slices: int = SLICES) -> Rod:
    """Return the scan of `simulate ct`'s rod, from exact line integrals."""
    generator = np.random.default_rng(seed)
    shapes = scatter_shapes(60, SIZE, slices, generator)
    integrals = np.stack(
        [line_integrals(shapes, angle, (slices, SIZE), CENTRE) for angle in ANGLES]
    )
    counts = generator.poisson(PHOTONS * np.exp(-integrals)).astype(np.float32)
    return Rod(counts, np.stack([section(shapes, z, SIZE) for z in range(slices)]))
