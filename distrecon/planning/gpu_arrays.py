"""The arrays that a run holds on a GPU, with the operators and the priors in plain torch.

The Triton kernels need no more, and the run must fit even if one of them fails its check.
"""

import math
from typing import NamedTuple

from distrecon.losses import LOSSES
from distrecon.operators.protocols import Model
from distrecon.planning.load import Load
from distrecon.priors.patches import cut
from distrecon.priors.protocols import Prior, PriorUse
from distrecon.settings import RunSettings

_POINTS = 3  # the coefficients of two volumes, and of the blocks' sum
# In blocks of frames with their margins.
_BLOCKS, _INNER_BLOCKS, _NONLINEAR_BLOCKS, _ROBUST_BLOCKS = 4.0, 6.0, 8.0, 4.0


class GpuArrays(NamedTuple):
    """The bytes of a whole volume's arrays. The blocks and the prior take turns."""

    solver: float
    blocks: float
    """What a pass over the blocks holds."""
    prior_kept: float = 0
    prior_volumes: float = 0
    """The prior's temporary arrays that have the volume's size."""
    patch: float = 0
    """Those for the largest patch."""

    def of_shard(self, share: float) -> int:
        """Return the most that a process holds if it has this share of the volume."""
        working = max(share * self.blocks, share * self.prior_volumes + self.patch)
        return int(share * (self.solver + self.prior_kept) + working)

    def of_block_worker(self, workers: int) -> int:
        """Return the same for one of so many workers, whose driver runs the solver."""
        return int(self.prior_kept / workers + max(self.blocks, self.patch))


def gpu_arrays(model: Model, prior: Prior | None, load: Load, settings: RunSettings) -> GpuArrays:
    """Return the arrays of a run with these settings, besides its cache and a batch."""
    volume, traits = 4 * math.prod(model.volume_shape), settings.traits
    volumes = traits.volumes - _POINTS + load.has_start if traits.prior_use else 2 - load.has_start
    arrays = GpuArrays(volumes * volume, max(_block_bytes(model, load, settings), 2 * volume))
    if prior is None:
        return arrays
    use = prior.gpu_use
    if not traits.denoises:
        lifted = use.kept * (traits.prior_use is PriorUse.LIFTED and traits.keeps_block_state)
        return arrays._replace(prior_kept=lifted * volume, prior_volumes=use.formula * volume)
    channels, *sides = model.volume_shape
    patches = [4 * channels * math.prod(patch.sides) for patch in cut(sides, prior.tiling)]
    return GpuArrays(*arrays[:2], use.kept * sum(patches), volume, use.working * max(patches))


def _block_bytes(model: Model, load: Load, settings: RunSettings) -> float:
    is_direct = not settings.traits.prior_use
    # A direct solution takes as much as inner iterations only if it must extend the frames.
    is_iterative = load.is_linear and not load.closed_form and not (is_direct and not load.kept)
    blocks = _BLOCKS + _INNER_BLOCKS * is_iterative + _NONLINEAR_BLOCKS * (not load.is_linear)
    blocks += _ROBUST_BLOCKS * (not LOSSES[settings.loss].is_quadratic)
    points = (_POINTS - 1 - is_direct) * (model.basis.shape != model.shard_shape)
    coefficients = points + 1 + 2 * (is_iterative or load.keeps_volume)
    frames = blocks * load.block_frames * model.frame_pixels
    return 4 * (frames + coefficients * math.prod(model.basis.shape))
