"""The options of the models for scanned illumination."""

from distrecon.modalities.common.options import BinningOptions


class ScannedOptions(BinningOptions):
    """The options of a sample that stands still."""

    nonnegative: bool = False
    """Allow no value below zero."""
