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


class Habits(NamedTuple):
    """The constants in a task's defaults. docs/restore.md gives the formulas."""

    least_noise: float
    """As a share of the contrast."""
    energy_weight: float
    robust_weight: float
    """A convex prior's, over δ of the l1 loss, if there are no outliers."""
    denoiser_weight: float
    denoiser_sigma: float
    """The σ to run a denoiser at, as a share of the contrast, unless the noise asks for more."""
    edge: float
    """The height of the edges that are slowest to come to rest, as a share of the contrast."""


class Posed(NamedTuple):
    """One channel's data term ½‖operator·x − frames‖², where NaN marks a frame's unseen pixel."""

    operator: Diagonal
    frames: Tensor
    initial: Tensor
    least_curvature: Callable[[float], float]
    """That of the data term plus (stiffness/2)·‖∇x‖², given the stiffness."""
    target: Tensor | None = None
    """The `Problem`'s."""
    window: Box = WHOLE
    """Where the image lies in x."""


class Task(Protocol):
    """What is to be undone."""

    habits: ClassVar[Habits]
    stage: ClassVar[str]
    keeps_clean_pixels: ClassVar[bool]
    """Whether the known pixels of an image without noise are the answer."""

    def pose(self, channel: Channel, device: torch.device) -> Posed:
        """Return the channel's data term."""


class Denoising:
    """The `Task` for an image with noise alone."""

    habits: ClassVar = Habits(
        least_noise=0,
        energy_weight=2.1,
        robust_weight=0.51,
        denoiser_weight=1,
        denoiser_sigma=0,
        edge=0,
    )
    stage: ClassVar = "Denoising"
    keeps_clean_pixels: ClassVar = True

    def pose(self, channel: Channel, device: torch.device) -> Posed:
        broadest = (math.pi / max(channel.values.shape)) ** 2
        return _masked(channel, device, lambda stiffness: 1 + stiffness * broadest)


class Inpainting:
    """The `Task` for an image with holes."""

    habits: ClassVar = Habits(
        least_noise=0.005,
        energy_weight=2.1,
        robust_weight=0.51,
        denoiser_weight=1,
        denoiser_sigma=0.1,
        edge=0.4,
    )
    stage: ClassVar = "Inpainting"
    keeps_clean_pixels: ClassVar = True

    def pose(self, channel: Channel, device: torch.device) -> Posed:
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

    habits: ClassVar = Habits(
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
    """(z, y, x), with the sum 1."""

    def pose(self, channel: Channel, device: torch.device) -> Posed:
        sides = list(zip(channel.values.shape, self.kernel.shape, strict=True))
        margins = [_margins(side, reach) for side, reach in sides]
        frames = np.pad(channel.values, margins, constant_values=np.nan)
        initial = np.pad(channel.filled, margins, "edge")
        blur = Blur(torch.from_numpy(self.kernel).to(device), frames.shape)
        z, y, x = (slice(m[0], m[0] + side) for m, (side, _) in zip(margins, sides, strict=True))
        tensors = (torch.from_numpy(each).to(device) for each in (frames, initial[None]))
        return Posed(blur, next(tensors), next(tensors), blur.least_gain, window=(z, y, x))


def _margins(side: int, kernel_side: int) -> tuple[int, int]:
    if kernel_side == 1:
        return 0, 0
    spare = scipy.fft.next_fast_len(side + kernel_side, real=True) - side
    return spare // 2, spare - spare // 2


def _masked(channel: Channel, device: torch.device, least: Callable[[float], float]) -> Posed:
    values, filled = (torch.from_numpy(v).to(device) for v in (channel.values, channel.filled))
    return Posed(Mask(~values.isnan()), values.nan_to_num(), filled[None], least, values[None])
