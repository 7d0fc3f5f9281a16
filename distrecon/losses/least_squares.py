"""The l2 loss."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.losses.proximal.closed_form import ClosedFormMap
from distrecon.losses.proximal.conjugate_gradients import ConjugateGradientMap
from distrecon.losses.term import BlockArray, ProximalMap, Term
from distrecon.numerics import arrays
from distrecon.numerics.sharding import as_slice
from distrecon.operators.protocols import Margins, Operator


@dataclass(frozen=True)
class LeastSquares(Term[Operator]):
    """The term g(x) = (weight/2)·Σ w·(B·x − y)², summed over the pixels of the operator's frames.

    An observed pixel has w = 1, and a bad one w = 0. In the margins y = 0, and w climbs from 0 at
    the camera's edge to 1 at the outer edge. With w = 0 all through the margins, each block's
    proximal step is stable on its own but their mean is not: light that the camera never sees can
    grow without bound, as it does under ring illumination.
    """

    @functools.cached_property
    def is_complete(self) -> bool:
        has_margins = self.frames.shape != self.operator.frames_shape
        return not self.reduce.max(has_margins or self._bad is not None)

    def assess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        residual = self._residual(x)
        misfit = self._visible(residual).clone()
        value = self.weight * self._loss(residual)
        return value, misfit if self._bad is None else misfit.masked_fill_(self._bad, torch.nan)

    def add_back_projection(self, total: Tensor) -> None:
        frames = arrays.zeros(self.operator.frames_shape, total.device)
        self._zero_bad_pixels(self._visible(frames).add_(self.typical_frames, alpha=self.weight))
        self.operator.add_adjoint(frames, total)

    def add_gradient(self, x: Tensor, total: Tensor) -> None:
        self._add_weighted(self._residual(x), total)

    def add_dual_step(self, x: Tensor, step: float, total: Tensor) -> None:
        dual = self._residual(x).mul_(step)  # it is kept without w
        if (last := self.state.get(BlockArray.DUAL)) is not None:
            dual += last
        self.state[BlockArray.DUAL] = dual = self._conjugate_prox(dual, step)
        self._add_weighted(dual.clone(), total)

    def add_curvature(self, direction: Tensor, total: Tensor, /, *at: Tensor) -> None:
        frames = self.operator.forward(direction)
        self._zero_bad_pixels(self._visible(frames))
        self._add_weighted(frames, total)

    def proximal_map(self, estimate: Tensor) -> ProximalMap:
        return self._map_toward(self._target(estimate))

    def _map_toward(self, target: Tensor) -> ClosedFormMap | ConjugateGradientMap:
        """Return the proximal map of (weight/2)·‖B·z − target‖²."""
        if closed_form := self.operator.closed_form:
            return ClosedFormMap(closed_form, target, self.weight)
        return ConjugateGradientMap(self, target)

    def _conjugate_prox(self, dual: Tensor, step: float) -> Tensor:
        """Return the new dual variable, given r + step·(B·x − y), which is overwritten."""
        return dual.div_(1 + step)

    def _loss(self, residual: Tensor) -> Tensor:
        """Return g / weight. The residual is overwritten."""
        return self.reduce.device_sum(residual.square_().mul_(self._margin_weights).sum()) / 2

    def _target(self, estimate: Tensor) -> Tensor:
        """Return w·y + (1 − w)·B·estimate, which must not be written to.

        With every weight 1, it gives a majoriser of g that touches it at the estimate. That has
        the same fixed points, and a closed form.
        """
        if self.is_complete:
            return self.frames
        target = self.operator.forward(estimate)
        seen = self._visible(target)
        for margin in self._margins:
            target[margin] *= 1 - self._margin_weights[margin]
        if self._bad is None:
            seen.copy_(self.frames)
        else:
            torch.where(self._bad, seen, self.frames, out=seen)
        return target

    def _residual(self, x: Tensor) -> Tensor:
        """Return B·x − y with its margins, and zero at bad pixels."""
        residual = self.operator.forward(x)
        self._zero_bad_pixels(self._visible(residual).sub_(self.frames))
        return residual

    def _add_weighted(self, frames: Tensor, total: Tensor) -> None:
        self.operator.add_adjoint(frames.mul_(self.weight * self._margin_weights), total)

    def _visible(self, frames: Tensor) -> Tensor:
        """Return a view of the frames without their margins."""
        return frames[(..., *self.operator.visible)]

    def _zero_bad_pixels(self, seen: Tensor) -> Tensor:
        """Set the bad pixels to zero, in place."""
        return seen if self._bad is None else seen.masked_fill_(self._bad, 0)

    @functools.cached_property
    def _bad(self) -> Tensor | None:
        """The mask of NaN pixels, or None if there are none."""
        has_gaps = self.frames.sum().isnan() if self.has_gaps is None else self.has_gaps
        return self.frames.isnan() if has_gaps else None

    @property
    def _margins(self) -> list[tuple[slice, slice, slice]]:
        rows, columns = self.operator.visible
        every = slice(None)
        return [
            (every, slice(rows.start), every),
            (every, slice(rows.stop, None), every),
            (every, rows, slice(columns.start)),
            (every, rows, slice(columns.stop, None)),
        ]

    @property
    def _margin_weights(self) -> Tensor:
        """The weights w as (1, row, column), bad pixels aside. They must not be written to."""
        return _margin_weights(self.operator.margins, self.frames.device)


@functools.lru_cache(maxsize=1)  # all blocks of a run share them
def _margin_weights(margins: Margins, device: torch.device) -> Tensor:
    depths = []
    for size, seen in zip(margins.sides, margins.visible, strict=True):
        place = torch.arange(size, device=device)
        before = (seen.start - place) / max(seen.start, 1)
        depths.append(torch.maximum(before, (place + 1 - seen.stop) / max(size - seen.stop, 1)))
    weights = torch.maximum(depths[0][as_slice(margins.rows), None], depths[1])[None]
    return weights.masked_fill_(weights <= 0, 1)
