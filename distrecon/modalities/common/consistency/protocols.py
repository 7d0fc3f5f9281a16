"""What a modality's test of its frames is given, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from distrecon.feedback import Doubt
from distrecon.io.dataset import Dataset
from distrecon.operators.protocols import Window


class FramesInUse(NamedTuple):
    """The part of a dataset that a run works on."""

    dataset: Dataset
    indices: Sequence[int]
    """The usable frames, in rising order."""
    window: Window
    options: Any
    """The model's options, with the scan's values in place of those that were not given."""
    numbers: Sequence[int]
    """What --frames calls each of the dataset's frames."""


class Findings(NamedTuple):
    """The outcome of a test of the frames."""

    doubts: Sequence[Doubt] = ()
    calibration: Mapping[str, float] = {}
    """What was measured on the way."""
