"""deepinv's side of `closed_form_race`. It runs in deepinv's environment, without distrecon.

    python -m benchmarks.closed_form_peer FOLDER

It prints the seconds of its set-up, and those of the best of several solves.
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.deepinv_peer import Course, best, grid

_LEAST_SIGMA, _WEIGHT = 0.025, 1.6e-5  # in units that make white and the curvature 1


def condensed(counts: np.ndarray, facts: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Return the gain Σ|H|² and the back-projection, for a clear slice in focus."""
    step, index = facts["pixel_um"] / facts["wavelength_um"], facts["medium_index"]
    rows = torch.fft.fftfreq(counts.shape[1], step)
    columns = torch.fft.rfftfreq(counts.shape[2], step)

    def passed(na_row: float, na_col: float) -> Tensor:
        squares = (rows + na_row).square()[:, None] + (columns + na_col).square()
        is_inside = squares <= facts["objective_na"] ** 2
        return squares.neg_().add_(index**2).rsqrt_().mul_(is_inside)

    gain = torch.zeros(len(rows), len(columns))
    back = torch.zeros(*gain.shape, 2)
    for frame, (na_row, na_col) in zip(counts, facts["illumination"], strict=True):
        transfer = passed(na_row, na_col).sub_(passed(-na_row, -na_col))  # over i
        spectrum = torch.fft.rfft2(torch.from_numpy(frame.astype(np.float32)))
        gain.addcmul_(transfer, transfer)
        back.addcmul_(torch.view_as_real(spectrum), transfer[..., None])
    scale = math.tau * index * facts["z_um"]["step"] / facts["wavelength_um"] * facts["white"]
    picture = torch.fft.irfft2(-1j * torch.view_as_complex(back)) / (scale * facts["background"])
    return gain, picture


class Condensed(Course):
    """The course whose frames have been condensed at the start."""

    def __init__(self, folder: str) -> None:
        counts = np.load(f"{folder}/counts.npy")
        self.picture = torch.from_numpy(np.load(f"{folder}/picture.npy"))
        self.facts = json.loads(Path(folder, "facts.json").read_text())
        self.facts |= {"least_sigma": _LEAST_SIGMA, "weight": _WEIGHT}
        started = time.perf_counter()
        gain, back = condensed(counts, self.facts)
        powers = torch.fft.rfft2(back).abs().square()
        curvature = powers.sum() / (powers / gain.clamp(min=1e-9)).sum()
        self.gain, self.back_projection = gain / curvature, back[None, None] / curvature
        self.set_up_seconds = time.perf_counter() - started
        self.transfer = self.frames = torch.zeros(1, 1, 1)

    def run(self, trial: Any, most_passes: float, rehearse: bool = False) -> tuple[float, float]:
        """Solve from the condensed frames, which the closed form always does."""
        return super().run(trial, most_passes, rehearse=True)


if __name__ == "__main__":
    course = Condensed(sys.argv[1])
    found = best(grid(("ADMM",), (100, 25, 400), (1, 0.25, 4)), course)
    print(json.dumps({"set_up": course.set_up_seconds, "solve": found["seconds"]}))
