"""Data terms: a block's operator and frames, compared by a loss."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.physics.protocols import Operator


@dataclass(frozen=True)
class LeastSquares:
    """The `Term` g(x) = (weight/2)·Σ w·(B·x − y)², summed over the pixels of the operator's frames.

    An observed pixel has w = 1, and a bad one w = 0. In the margins y = 0, and w climbs from 0 at
    the camera's edge to 1 at the outer edge. With w = 0 all through the margins, each block's
    proximal step is stable on its own but their mean is not: light that the camera never sees can
    grow without bound, as it does under ring illumination.
    """

    operator: Operator
    frames: Tensor
    """(frame, row, column), without margins. NaN marks a pixel that was not observed."""
    weight: float

    def misfit(self, x: Tensor) -> Tensor:
        return self._seen(self.operator.forward(x)) - self.frames

    def value(self, x: Tensor) -> float:
        return self.weight / 2 * float(self._residual(x).square_().mul_(self._trust).sum())

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        self.operator.add_adjoint(self._residual(x).mul_(self.weight * self._trust), total)

    def add_prox_step(self, v: Tensor, gamma: float, estimate: Tensor, total: Tensor) -> None:
        # The target w·y + (1 − w)·B·estimate, with every weight 1, gives a majoriser of g that
        # touches it at the estimate. It has the same fixed points, and a closed form.
        target = self.operator.forward(estimate)
        seen = self._seen(target)
        for margin in self._margins:
            target[margin] *= 1 - self._trust[margin]
        torch.where(self.frames.isnan(), seen, self.frames, out=seen)
        self.operator.add_prox_step(v, target, gamma * self.weight, total)

    def _residual(self, x: Tensor) -> Tensor:
        """Return B·x − y with its margins, and zero at bad pixels."""
        residual = self.operator.forward(x)
        self._seen(residual).sub_(self.frames).masked_fill_(self.frames.isnan(), 0)
        return residual

    def _seen(self, frames: Tensor) -> Tensor:
        return frames[(..., *self.operator.window)]

    @property
    def _margins(self) -> list[tuple[slice, slice, slice]]:
        rows, columns = self.operator.window
        every = slice(None)
        return [
            (every, slice(rows.start), every),
            (every, slice(rows.stop, None), every),
            (every, rows, slice(columns.start)),
            (every, rows, slice(columns.stop, None)),
        ]

    @functools.cached_property
    def _trust(self) -> Tensor:
        """The weights w as (1, row, column), bad pixels aside."""
        depths = []
        for size, seen in zip(self.operator.frames_shape[1:], self.operator.window, strict=True):
            place = torch.arange(size, device=self.frames.device)
            before = (seen.start - place) / max(seen.start, 1)
            after = (place + 1 - seen.stop) / max(size - seen.stop, 1)
            depths.append(torch.maximum(before, after))
        trust = torch.maximum(depths[0][:, None], depths[1])[None]
        self._seen(trust).fill_(1)
        return trust


LOSSES = {"l2": LeastSquares}
