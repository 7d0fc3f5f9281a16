"""How well a trained network does on pictures that it was not fitted to."""

import math
import statistics
from collections.abc import Sequence

import torch

from distrecon.numerics.arrays import Floats
from distrecon.priors.convex.network import ConvexNetwork
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.protocols import Prior
from distrecon.training.examples import Examples
from distrecon.training.icnn import IcnnTraining

_SIGMA = 25 / 255
_MOST_PICTURES = 32


def score(prior: Prior, pictures: Sequence[Floats]) -> dict[str, float]:
    """Return the mean PSNR of pictures with the range 1, denoised after noise of 25/255."""
    generator, ratios = torch.Generator().manual_seed(0), []
    for picture in pictures[:_MOST_PICTURES]:
        clean = torch.from_numpy(picture)[None, None]
        noisy = clean + _SIGMA * torch.randn(clean.shape, generator=generator)
        error = PatchedDenoiser(prior)(noisy, _SIGMA) - clean
        ratios.append(-10 * math.log10(error.square().mean()))
    return {"holdout_psnr_db": statistics.fmean(ratios)} if ratios else {}


def score_critic(
    network: ConvexNetwork, training: IcnnTraining, examples: Examples
) -> dict[str, float]:
    """Return the share of held-out patches on which it is lower than on their spoilt form."""
    if not examples.held_out:
        return {}
    unseen = Examples(examples.held_out, [])
    pairs = (training.batch(unseen, step) for step in range(_MOST_PICTURES))
    lower = torch.cat([network.value(clean) < network.value(spoilt) for clean, spoilt in pairs])
    return {"holdout_preferred": float(lower.float().mean())}
