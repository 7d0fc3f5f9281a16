"""Choose a prior's strength by how well held-out frames are predicted.

The best predictor is too weak: no frame sees what a weak prior leaves in the directions that none
measures, and all frames share their model's errors. So the choice is the strength at which a
doubling begins to raise the misfit by more than an allowance, called the penalty for a weak prior.
Noise favours no weak prior, and so adds almost nothing to that penalty: in noisy frames, a few
percent more misfit means a volume that is smoothed away.

A prior `saturates` if it is a plain denoiser, whose pull levels off once σ passes the noise. More
strength then erases detail at almost no cost in misfit, so no rise is allowed above the default.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

MOST_DOUBLINGS = 6
"""How far the search goes from the default, either way."""

_NOISE_DOUBT = 1.05  # the noise's variance may be this much above its estimate
_PENALTY = 1 / 3  # of the misfit that is not noise
# The default was chosen against known volumes, so it takes more to go below it: this is the largest
# penalty above it, and the least below it.
_PENALTY_AT_DEFAULT = 0.015


class Trial(NamedTuple):
    """How the volume at one strength predicts the held-out frames."""

    misfit: float
    """The value of the run's loss on them."""
    noise_share: float
    """How much of the misfit the frames' noise accounts for."""


Trials = Mapping[int, Trial]
"""The trial of each strength 2ᵏ, by k."""


def is_wanted(k: int, trials: Trials, saturates: bool = False) -> bool:
    """Return whether 2ᵏ must be tried, given some of the trials nearer to the default."""
    if abs(k) > MOST_DOUBLINGS:
        return False
    if k > 0:
        return k < 2 or _excess(trials, k - 2, _penalty_above(saturates)) < 0
    if 1 in trials and _excess(trials, 0, _penalty_above(saturates)) < 0:
        return False
    return k > -2 or k + 2 not in trials or _excess(trials, k + 1, _penalty_below) >= 0


def choose(trials: Trials, saturates: bool = False) -> float:
    """Return the strength, to two digits. Trials that were not wanted have no say in it."""
    k = _crossing(trials, _penalty_above(saturates), lowest=-1)
    if k < 0:
        k = min(_crossing(trials, _penalty_below, lowest=-MOST_DOUBLINGS), 0)
    return float(f"{2**k:.2g}")


def _penalty_above(saturates: bool) -> Callable[[Trial], float]:
    most = 0 if saturates else _PENALTY_AT_DEFAULT
    return lambda trial: min(_PENALTY * _beyond_noise(trial), most)


def _penalty_below(trial: Trial) -> float:
    return _PENALTY_AT_DEFAULT + _PENALTY * _beyond_noise(trial)


def _beyond_noise(trial: Trial) -> float:
    return max(1 - _NOISE_DOUBT * trial.noise_share, 0)


def _excess(trials: Trials, k: int, penalty: Callable[[Trial], float]) -> float:
    """Return what the doubling from 2ᵏ adds to the misfit beyond the penalty, as a share of it."""
    weaker, stronger = trials[k], trials[k + 1]
    return (stronger.misfit - weaker.misfit) / (stronger.misfit or 1) - penalty(stronger)


def _crossing(trials: Trials, penalty: Callable[[Trial], float], lowest: int) -> float:
    """Go from the default to where the excess changes its sign, and return that k."""
    k, excess = 0, _excess(trials, 0, penalty)
    way = 1 if excess < 0 else -1
    while k + way >= lowest and {k + way, k + way + 1} <= trials.keys():
        if ((following := _excess(trials, k + way, penalty)) < 0) != (excess < 0):
            return k + 0.5 + way * excess / (excess - following)
        k, excess = k + way, following
    return k + (way > 0)
