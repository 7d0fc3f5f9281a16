"""Factors on the solvers' defaults, for scans that need other values than most."""

from pydantic import Field

from distrecon.validation import Number, Record


class Factors(Record):
    """What the defaults that follow from the frames are multiplied by, for this kind of scan.

    A checkpoint stores them. One that has none was made with factors of 1.
    """

    weight: Number = Field(1.0, gt=0)
    gamma: Number = Field(1.0, gt=0)
    tolerance: Number = Field(1.0, gt=0)

    def stronger(self, factor: float) -> "Factors":
        """Return these with a weight that is so many times as high."""
        return self.model_copy(update={"weight": factor * self.weight})


MISSING_WEDGE = Factors(weight=1.5, gamma=4.0)
"""Only the prior fills a wedge of unseen angles, at a speed in proportion to both. A larger γ
would outrun the blocks' inexact proximal steps."""
