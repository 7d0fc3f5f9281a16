"""What the optical modalities share: their quantities, their channels and the sample's phase."""

import math
from typing import Annotated

import scipy.fft
from torch import Tensor

from distrecon.validation import Number, plausible

CHANNELS = ("delta_n", "kappa")
MICROMETRES = "give it in micrometres, not in nanometres, millimetres or metres"

Wavelength = Annotated[Number, plausible(0.1, 20, MICROMETRES)]
Pixel = Annotated[Number, plausible(0.005, 50, MICROMETRES)]
Depth = Annotated[Number, plausible(-2e4, 2e4, MICROMETRES)]
MediumIndex = Annotated[Number, plausible(1, 4, "give the refractive index, 1.33 for water")]

_STRAY_SHARE = 0.002  # of the rays; so few may be noise


def fast_length(least: float) -> int:
    """Return a length of at least `least` that is a multiple of four, and quick for the FFT."""
    return 4 * int(scipy.fft.next_fast_len(math.ceil(least / 4), real=True))


def phase_caution(phase: Tensor, limit: float, model: str, better: str) -> str | None:
    """Return a warning if the phase along many rays, in radians, is beyond a model's limit."""
    if not len(sizes := phase.abs().flatten()):  # another worker has gathered the rays
        return None
    largest = float(sizes.kthvalue(math.ceil((1 - _STRAY_SHARE) * len(sizes))).values)
    if round(largest, 1) <= round(limit, 1):  # the limit is no more exact than the message
        return None
    return (
        f"The sample shifts the light's phase by up to {largest:.1f} rad, and the model {model} "
        f"holds to about {limit:.1f}. Index values will be off; use --model {better}."
    )
