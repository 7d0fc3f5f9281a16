"""Denoising, inpainting and deblurring, each as an operator, its frames and a start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from torch import Tensor

from distrecon.numerics.arrays import Floats
from distrecon.operators.imaging.blur import Blur
from distrecon.operators.imaging.diagonal import Diagonal
from distrecon.operators.imaging.mask import Mask
from distrecon.priors.protocols import WHOLE, Box
from distrecon.restore.channels import Channel

_DEEPEST = 0.99  # quantile of the unknown pixels' distances from known ones


class Defaults(NamedTuple):
    """The constants in a task's defaults. docs/restore.md gives the formulas."""

    least_noise: float = 0
    """The least noise that is assumed, as a share of the contrast."""
    energy_weight: float = 2.1
    """A convex prior's weight with the l2 loss, over noise·√(noise / contrast)."""
    robust_weight: float = 0.51
    """A convex prior's weight with the l1 loss, over that loss's δ, if there are no outliers."""
    denoiser_weight: float = 1
    """A denoiser's weight, over the variance of the noise."""
    denoiser_sigma: float = 0
    """The σ to run a denoiser at, as a share of the contrast, unless the noise asks for more."""
    edge: float = 0
    """The height of the edges that converge most slowly, as a share of the contrast."""


class Observation(NamedTuple):
    """One channel's data term ½‖operator·x − frames‖², where NaN marks a frame's unseen pixel."""

    operator: Diagonal
    frames: Tensor
    initial: Tensor
    least_curvature: Callable[[float], float]
    """least_curvature(stiffness) is the least curvature of the data term + (stiffness/2)·‖∇x‖²."""
    target: Tensor | None = None
    """The value of `ClosedForms.target`, if the operator is a mask."""
    window: Box = WHOLE
    """The part of x that is the image, without margins."""


class Task(Protocol):
    """A kind of degradation to undo, with the defaults that suit it."""

    defaults: ClassVar[Defaults]
    stage: ClassVar[str]
    keeps_clean_pixels: ClassVar[bool]
    """Whether the known pixels of an image without noise are the answer."""

    def observation(self, channel: Channel, device: torch.device) -> Observation:
        """Return the channel's data term."""


class Denoising:
    """The `Task` for an image with noise alone."""

    defaults: ClassVar = Defaults()
    stage: ClassVar = "Denoising"
    keeps_clean_pixels: ClassVar = True

    def observation(self, channel: Channel, device: torch.device) -> Observation:
        broadest = (math.pi / max(channel.values.shape)) ** 2
        return _masked(channel, device, lambda stiffness: 1 + stiffness * broadest)


class Inpainting:
    """The `Task` for an image with holes."""

    defaults: ClassVar = Defaults(least_noise=0.005, denoiser_sigma=0.1, edge=0.4)
    stage: ClassVar = "Inpainting"
    keeps_clean_pixels: ClassVar = True

    def observation(self, channel: Channel, device: torch.device) -> Observation:
        missing = np.isnan(channel.values)
        depths = scipy.ndimage.distance_transform_edt(missing)[missing]
        broadest = (math.pi / 2 / np.quantile(depths, _DEEPEST)) ** 2 if len(depths) else math.inf
        return _masked(channel, device, lambda stiffness: min(stiffness * broadest, 1))


@dataclass(frozen=True)
class Deblurring:
    """The `Task` for a blurred image.

    The blur has brought light in from beyond the image's edges. So x has margins, where nothing is
    observed. To assume that the scene repeats or is mirrored would make the edges ring.
    """

    defaults: ClassVar = Defaults(
        least_noise=0.001,
        energy_weight=0.55,
        robust_weight=0.04,
        denoiser_weight=0.3,
        denoiser_sigma=0.04,
        edge=1,
    )
    stage: ClassVar = "Deblurring"
    keeps_clean_pixels: ClassVar = False

    kernel: Floats
    """The point spread function (z, y, x), which sums to 1."""

    def observation(self, channel: Channel, device: torch.device) -> Observation:
        sides = list(zip(channel.values.shape, self.kernel.shape, strict=True))
        margins = [_margins(side, reach) for side, reach in sides]
        frames = np.pad(channel.values, margins, constant_values=np.nan)
        initial = np.pad(channel.filled, margins, "edge")
        blur = Blur(torch.from_numpy(self.kernel).to(device), frames.shape)
        z, y, x = (slice(m[0], m[0] + side) for m, (side, _) in zip(margins, sides, strict=True))
        padded, start = (torch.from_numpy(each).to(device) for each in (frames, initial[None]))
        return Observation(blur, padded, start, blur.least_gain, window=(z, y, x))


def _margins(side: int, kernel_side: int) -> tuple[int, int]:
    if kernel_side == 1:
        return 0, 0
    spare = scipy.fft.next_fast_len(side + kernel_side, real=True) - side
    return spare // 2, spare - spare // 2


def _masked(channel: Channel, device: torch.device, least: Callable[[float], float]) -> Observation:
    values, filled = (torch.from_numpy(v).to(device) for v in (channel.values, channel.filled))
    mask = Mask(~values.isnan())
    return Observation(mask, values.nan_to_num(), filled[None], least, target=values[None])
