"""The simulated cone-beam scans on which RTK and mbirtorch are raced."""

from typing import Any

import numpy as np

from benchmarks import rod
from distrecon.modalities.ct.simulation.options import Cone, CtSimulation
from distrecon.modalities.ct.simulation.samples import built_in_sample
from distrecon.modalities.ct.simulation.scan import known_keys
from distrecon.modalities.ct.simulation.truth import true_volume

VIEWS = 60


def simulation_of(size: int, views: int) -> CtSimulation:
    """Return a full turn in a cone of 20°, whose voxels measure one millimetre."""
    return CtSimulation(geometry="cone", size=size, frames=views, detector_pixel_um=2000)


class ConeScan(rod.CtScan):
    """Counts (view, row, column) over a full turn, and the truth (z, y, x) per millimetre."""

    @property
    def simulation(self) -> CtSimulation:
        return simulation_of(len(self.truth), len(self.counts))

    @property
    def cone(self) -> Cone:
        assert self.simulation.cone is not None
        return self.simulation.cone

    @property
    def angles_rad(self) -> np.ndarray:
        return np.radians(self.simulation.angles_deg)

    @property
    def peer_angles_rad(self) -> np.ndarray:
        """The angles for both peers, which turn the other way and get x and y exchanged."""
        return -self.angles_rad - np.pi / 2

    @property
    def scan(self) -> dict[str, Any]:
        return super().scan | known_keys(self.simulation)


def simulate(size: int, views: int = VIEWS, seed: int = 0, noisy: bool = True) -> ConeScan:
    """Return the scan of `simulate ct`'s body with grains and pores, from exact line integrals."""
    simulation, generator = simulation_of(size, views), np.random.default_rng(seed)
    sample = built_in_sample(simulation, np.zeros((views, 2)), generator)
    light = rod.PHOTONS * np.exp(-np.stack(list(sample.views)))
    counts = generator.poisson(light) if noisy else light
    return ConeScan(counts.astype(np.float32), true_volume(sample.shapes, simulation))
