"""The simulated scans on which CT's peers are raced, such as 512² × 64 slices from 180 views."""

from typing import Any, NamedTuple

import numpy as np

from distrecon.modalities.common.simulation.sample import refined
from distrecon.modalities.ct.simulation.phantom import line_integrals, scatter_shapes, section
from distrecon.modalities.ct.simulation.voxel_phantom import fine_line_integrals

SIZE, SLICES, VIEWS, PHOTONS = 512, 64, 180, 10_000
CENTRE = (SIZE - 1) / 2
ANGLES = np.arange(VIEWS) * np.pi / VIEWS


class CtScan(NamedTuple):
    """Counts (view, row, column) over half a turn, and the truth per pixel."""

    counts: np.ndarray
    truth: np.ndarray

    @property
    def angles_rad(self) -> np.ndarray:
        return np.arange(len(self.counts)) * np.pi / len(self.counts)

    @property
    def centre(self) -> float:
        return (self.counts.shape[2] - 1) / 2

    @property
    def attenuation(self) -> np.ndarray:
        return -np.log(self.counts / np.float32(PHOTONS))

    @property
    def scan(self) -> dict[str, Any]:
        """The scan for distrecon. Like its peers, it knows the centre and looks for no rings."""
        flats = np.full(self.counts.shape[1:], PHOTONS)
        known = {"angles_rad": self.angles_rad, "centre": self.centre, "remove_rings": False}
        return {"modality": "ct", "frames": self.counts, "flats": flats, **known}

    def psnr(self, volume: np.ndarray) -> float:
        """Score a volume inside the circle that all views see."""
        inside = np.hypot(*(np.indices(volume.shape[1:]) - self.centre)) < self.centre - 1
        error = np.square(volume - self.truth)[:, inside].mean()
        return float(10 * np.log10(self.truth.max() ** 2 / error))


def simulate(seed: int = 0, slices: int = SLICES) -> CtScan:
    """Return the scan of `simulate ct`'s rod, from exact line integrals."""
    generator = np.random.default_rng(seed)
    shapes = scatter_shapes(60, SIZE, slices, generator)
    integrals = np.stack(
        [line_integrals(shapes, angle, (slices, SIZE), CENTRE) for angle in ANGLES]
    )
    counts = generator.poisson(PHOTONS * np.exp(-integrals)).astype(np.float32)
    return CtScan(counts, np.stack([section(shapes, z, SIZE) for z in range(slices)]))


def of_volume(mu: np.ndarray, views: int) -> CtScan:
    """Return the scan of a volume, given per pixel, from rays through a grid twice as fine."""
    fine, size = refined(mu), mu.shape[-1]
    angles = np.arange(views) * np.pi / views
    integrals = np.stack([fine_line_integrals(fine, a, size, (size - 1) / 2) for a in angles])
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-integrals))
    return CtScan(counts.astype(np.float32), mu)
