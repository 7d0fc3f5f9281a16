"""A volume's own slices as the layers that the light meets."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.modalities.common.multislice.sweep import Layers, Round
from distrecon.numerics.sharding import Sharding


@dataclass(frozen=True)
class Slices(Layers):
    """The layers of a sample that stands still: the slices that this worker holds."""

    x: Tensor
    depths: Sharding
    rank: int

    def fetch(self, groups: Round) -> list[Tensor]:
        return [self.x[:, :, None]] * len(groups[self.rank])

    def accumulators(self, layers: Sequence[Tensor], total: Tensor) -> list[Tensor]:
        return [total[:, :, None]] * len(layers)

    def add_gradients(self, groups: Round, gradients: list[Tensor], total: Tensor) -> None:
        """Add nothing, because the accumulators are views of `total`."""
