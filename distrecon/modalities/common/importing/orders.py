"""Orders that frames get into by mistake."""

import numpy as np


def text_orders(count: int) -> list[tuple[list[int], str]]:
    """Return which frame lies at each place of a stack that was sorted by its numbers' digits.

    Each order comes with words that complete "They fit if".
    """
    how = "they were stacked in alphabetical order, with 10 before 2"
    return [(np.argsort((np.arange(count) + first).astype(str)).tolist(), how) for first in (0, 1)]
