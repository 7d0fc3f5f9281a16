"""A small network that proposes steps for wavelet coefficients (n, y, x).

It sees the problem  min g(c) + ‖c‖₁  with L = 1, to which any other is scaled: it knows no units.
It works on cells of 8 × 8 pixels, from each band's means there, and so costs about two gradients.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from distrecon.numerics.reductions import UNSHARDED, Reductions
from distrecon.priors.wavelet.transform import BANDS, bands

Scaling = Literal["diagonal", "scalar"]

HORIZON = 20
"""The number of iterations that the network is trained for."""

_WIDTH = 48
_STATISTICS = 4
_LEAST_GAIN = 1e-6
_LOG_SCALE = 4.0  # logarithms over this are near 1
_MOST_LOG_STEP = 16.0


class StepInputs(NamedTuple):
    """The network's inputs at one iteration. The first three have the shape (n, y, x)."""

    coefficients: Tensor
    gradient: Tensor
    safe_move: Tensor
    """The change in the coefficients under a proximal gradient step of length 1."""
    gains: Tensor
    """The mean curvature of g in each wavelet band."""
    iteration: int


def band_gains(probe: Tensor, response: Tensor, reduce: Reductions = UNSHARDED) -> Tensor:
    """Return `StepInputs.gains`, given random signs and the curvature's response to them."""
    product = probe * response
    means = [
        reduce.mean(part) if all((part := product[..., *band]).shape[-2:]) else 1
        for band in bands(probe.shape)
    ]
    return probe.new_tensor(means).clamp(min=_LEAST_GAIN)


def shrink(values: Tensor, threshold: Tensor | float) -> Tensor:
    """Return the proximal map of threshold·‖·‖₁."""
    return values - values.clamp(-threshold, threshold)  # type: ignore[arg-type]


class StepNetwork(nn.Module):
    """The network that proposes step sizes, with a scalar or a diagonal scaling.

    A scalar scaling is one step for each picture. A diagonal one is a + b·|coefficient|, with a and
    b for each band of each cell.
    """

    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling
        self.local = nn.Conv2d(_STATISTICS * BANDS, _WIDTH, 1)
        self.overall = nn.Linear((_STATISTICS + 1) * BANDS + 2, _WIDTH)
        self.mixing = nn.Conv2d(_WIDTH, _WIDTH, 1)
        self.head = nn.Conv2d(_WIDTH, 2 * BANDS if scaling == "diagonal" else 1, 1)

    def forward(self, inputs: StepInputs) -> Tensor:
        """Return steps that broadcast to the coefficients."""
        sizes, places = inputs.coefficients.abs(), bands(inputs.coefficients.shape)
        shown = (
            sizes,
            inputs.gradient.abs(),
            inputs.safe_move.abs(),
            inputs.coefficients.sign().abs_(),
        )
        means = _cell_means(torch.stack(shown, dim=1).detach(), places)
        relative = inputs.gains / inputs.gains.max()
        stage = min(inputs.iteration, HORIZON)
        progress = (relative.new_full((1,), each) for each in (1 / (1 + stage), stage / HORIZON))
        known = torch.cat([_log(relative), *progress])
        overall = torch.cat([_log(means.mean((2, 3)) + 0.01), known.expand(len(sizes), -1)], dim=1)
        around = functional.avg_pool2d(means, 3, 1, 1, count_include_pad=False)
        hidden = self.local(_log(around + 0.01)) + self.overall(overall)[..., None, None]
        hidden = functional.silu(self.mixing(functional.silu(hidden)))
        logs: Tensor = _LOG_SCALE * self.head(hidden)
        if self.scaling == "scalar":
            return logs.mean((2, 3)).clamp(max=_MOST_LOG_STEP).exp()[..., None]
        constant, slope = logs.clamp(max=_MOST_LOG_STEP).exp().chunk(2, dim=1)
        slope = slope / (around[:, ::_STATISTICS] + 1)
        factors = torch.stack([constant, slope], dim=2) / relative.sqrt()[:, None, None, None]
        constant, slope = _spread(factors, places, sizes.shape).unbind(1)
        return constant.addcmul(slope, sizes)


def _log(values: Tensor) -> Tensor:
    return values.log() / _LOG_SCALE


def _cell_means(maps: Tensor, places: list[tuple[slice, slice]]) -> Tensor:
    """Turn (n, statistic, y, x) into (n, band and statistic, cell row, cell column)."""
    cells = places[0][0].stop, places[0][1].stop
    blank = maps.new_zeros(*maps.shape[:2], *cells)
    parts = (maps[..., *place] for place in places)
    return torch.cat(
        [functional.adaptive_avg_pool2d(p, cells) if p.numel() else blank for p in parts], 1
    )


def _spread(cells: Tensor, places: list[tuple[slice, slice]], shape: torch.Size) -> Tensor:
    """Turn (n, band, factor, cell row, cell column) into (n, factor, y, x)."""
    full = cells.new_empty(shape[0], cells.shape[2], *shape[1:])
    for band, place in zip(cells.unbind(1), places, strict=True):
        if all(size := [side.stop - side.start for side in place]):
            full[..., *place] = functional.interpolate(band, size)
    return full
