"""The frames and sinograms that the report shows beside their misfit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.losses.term import Term
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.numerics.arrays import Floats
from distrecon.planning.plan import Plan

_MOST_SIDE = 512  # pixels
_FEW_ROWS = 24  # a frame with fewer shows too little, if there is a sinogram


class BlockSamples(NamedTuple):
    """What one block gives, by the frame's index. The first axis is (measured, misfit)."""

    frames: dict[int, Floats]
    lines: dict[int, Floats]


class Sampling(NamedTuple):
    """Which frames are shown. Of complex frames it is the phase."""

    blocks: Sequence[Sequence[int]]
    frames: Sequence[int]
    sinograms: Sequence[Sequence[int]]
    """The frames whose middle rows make up each sinogram."""

    @staticmethod
    def of(plan: Plan) -> "Sampling":
        """Choose a first and a last frame, and a sinogram of the fitted and the held-out ones."""
        rows, last = plan.region.window[0], plan.blocks[-1]
        frames = list(dict.fromkeys([plan.blocks[0][0], last[len(last) // 2]]))
        if not plan.has_sinograms:
            return Sampling(plan.blocks, frames, [])
        groups = filter(None, map(plan.frames_of, (plan.fitted, plan.held_out)))
        sinograms = [group[:: _step(len(group))] for group in groups]
        return Sampling(plan.blocks, frames * (rows.stop - rows.start >= _FEW_ROWS), sinograms)

    def take(self, term: Term[Any], misfit: Tensor) -> BlockSamples:
        """Return a block's share. On shards, only one worker gets whole frames."""
        own, taken = self.blocks[term.block], BlockSamples({}, {})
        both = [each.unflatten(0, (len(own), -1))[:, -1] for each in (term.frames, misfit)]
        for frame in (frame for frame in self.frames if frame in own):
            whole = torch.cat([term.reduce.whole_frames(b[own.index(frame), None]) for b in both])
            if whole.numel():
                step = _step(max(whole.shape))
                taken.frames[frame] = whole[:, ::step, ::step].cpu().numpy().copy()
        if wanted := set(own).intersection(np.concatenate([[], *self.sinograms])):
            lines = np.stack([term.reduce.middle_rows(each).numpy() for each in both], 1)
            for frame, line in zip(own, lines, strict=True):
                if frame in wanted:
                    taken.lines[frame] = line[:, :: _step(line.shape[1])].copy()
        return taken

    def join(self, blocks: Sequence[BlockSamples]) -> list[Tensor]:
        """Return the frames and then the sinograms, each as (2, row, column)."""
        frames, lines = (_merged(some) for some in zip(*blocks, strict=True))
        sinograms = [np.stack([lines[frame] for frame in each], 1) for each in self.sinograms]
        return [torch.tensor(each) for each in (*(frames[f] for f in self.frames), *sinograms)]


def sample_titles(plan: Plan, region: int, names: Sequence[str]) -> list[str]:
    """Say what the samples of a region show, given the names of all frames."""
    part = f" (crop {as_crop(plan.regions[region].window)})" if len(plan.regions) > 1 else ""
    sampling, fitted = Sampling.of(plan), set(plan.fitted_frames)
    shown = [(frame, names[frame]) for frame in sampling.frames] + [
        (each[0], f"a sinogram, of the middle row of {len(each)} frames")
        for each in sampling.sinograms
    ]
    return [f"{'Fitted' if frame in fitted else 'Held out'}: {what}{part}" for frame, what in shown]


def _step(size: int) -> int:
    return math.ceil(size / _MOST_SIDE)


def _merged(parts: Sequence[Mapping[int, Floats]]) -> dict[int, Floats]:
    return {key: value for part in parts for key, value in part.items()}
