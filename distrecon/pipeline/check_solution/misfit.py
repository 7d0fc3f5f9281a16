"""The misfit's size and structure, from sums that blocks and regions can add up."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.losses.term import Term
from distrecon.validation import Record

_COARSE = 4  # columns that are averaged to tell a smooth misfit from a fine one


class Misfit(Record):
    """Sums over the misfit r of some frames, after it is scaled to have the same noise all over."""

    squares: tuple[float, ...]
    """Σ r² for each frame."""
    pixels: tuple[float, ...]
    """The number of pixels that had a weight, for each frame."""
    static: float
    """The part of all squares that is the same in every frame."""
    coarse: float
    """The part of all squares that stays when a few neighbouring columns are averaged."""

    @classmethod
    def of_block(cls, term: Term[Any], misfit: Tensor, frames: int) -> Self:
        """Sum a block's misfit. Each of its `frames` may be several planes."""
        planes = len(misfit) // frames
        sums, total = misfit.new_zeros(3, frames).double(), torch.zeros_like(misfit[:planes])
        for index, plane in enumerate(misfit):
            even = term.evened(plane, index).nan_to_num()
            groups = even[:, : even.shape[1] // _COARSE * _COARSE].unflatten(1, (-1, _COARSE))
            parts = even.square().sum(), plane.isfinite().sum(), groups.sum(2).square_().sum()
            sums[:, index // planes] += torch.stack(parts)
            total[index % planes] += even
        squares, pixels, coarse = term.reduce.sums(sums)
        products = term.reduce.dot(total, total) - float(squares.sum())  # of different frames
        return cls(
            squares=squares.tolist(),
            pixels=pixels.tolist(),
            static=products / (frames - 1) if frames > 1 else 0.0,
            coarse=float(coarse.sum()) / _COARSE,
        )

    @classmethod
    def of_blocks(cls, blocks: Sequence[Self], frames: Sequence[Sequence[int]]) -> Self:
        """Join the blocks with these frames, and put all frames in rising order."""
        order = np.argsort(np.concatenate(frames))
        return cls(
            squares=np.concatenate([each.squares for each in blocks])[order].tolist(),
            pixels=np.concatenate([each.pixels for each in blocks])[order].tolist(),
            static=sum(each.static for each in blocks),
            coarse=sum(each.coarse for each in blocks),
        )

    @classmethod
    def of_regions(cls, regions: Sequence[Self]) -> Self:
        """Add up several regions of the same frames."""
        sums = {key: np.sum([getattr(r, key) for r in regions], axis=0) for key in cls.model_fields}
        return cls(**{key: value.tolist() for key, value in sums.items()})

    @property
    def size(self) -> float:
        """The root mean square over all frames."""
        return math.sqrt(sum(self.squares) / (sum(self.pixels) or 1))

    @property
    def by_frame(self) -> NDArray[np.float64]:
        """The root mean square of each frame."""
        return np.asarray(np.sqrt(np.divide(self.squares, np.maximum(self.pixels, 1))))

    @property
    def static_share(self) -> float:
        """The share of the misfit that stays on the same pixels. For noise it is 0."""
        return self.static / (sum(self.squares) or 1)

    @property
    def coarse_share(self) -> float:
        """The share of the misfit at low frequencies. For white noise it is a quarter."""
        return self.coarse / (sum(self.squares) or 1)
