"""Denoising networks, by the names that users give them.

A network maps pictures (n, 1, y, x) whose noise has unit deviation to that noise. So one set of
weights serves every noise level and physical scale: D_σ(x) = x − σ·network(x/σ). It returns only
what lies `halo` pixels inside its input, whose sides are multiples of `stride`.
"""

from typing import TypeAlias

from distrecon.priors.networks.dncnn import DnCnn
from distrecon.priors.networks.unet import UNet

Network: TypeAlias = DnCnn | UNet

NETWORKS: dict[str, type[Network]] = {"cnn": UNet, "dncnn": DnCnn}
