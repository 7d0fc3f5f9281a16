"""How much light each frame was given, from its exposure time and the beam monitor."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Doubt, Notes, counted
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import find, magnitude, number
from distrecon.modalities.ct.importing.beamline.records import Indices, Numbers, Selection

_SAME_DOSE = 0.01
_COMPARABLE_DOSE = 0.3  # flats that differ by more would be taken for outliers
_LEAST_READING = 0.2  # of the usual one; less is a lost reading or a lost beam
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "milliseconds": 1e-3, "us": 1e-6}


class Doses(NamedTuple):
    """The dose of each frame of a NeXus stack, in any unit."""

    values: Numbers
    source: str
    """The fields that it comes from."""

    def comparable(self, flats: Indices, notes: Notes) -> Indices:
        """Return the flats whose doses are alike enough for them to be averaged."""
        if not len(flats):
            return flats
        usual = np.quantile(self.values[flats], 0.5, method="higher")
        kept = flats[abs(self.values[flats] / usual - 1) <= _COMPARABLE_DOSE]
        if len(kept) < len(flats):
            notes.add(
                f"Left out {len(flats) - len(kept)} of {len(flats)} flats, whose {self.source} is "
                "far from that of the others."
            )
        return kept

    def exposures(
        self, projections: Indices, flats: Indices, interpolated: bool, notes: Notes
    ) -> list[float] | None:
        """Return each projection's dose over that of the flats, or None if all are near 1.

        The flats are `interpolated` between their moments, or else averaged.
        """
        own = self.values[projections]
        usual = np.median(own)
        if len(flats):
            times = np.searchsorted(projections, flats) * interpolated
            moments = np.unique(times)
            means = [self.values[flats[times == moment]].mean() for moment in moments]
            usual = np.interp(np.arange(len(own)) + 0.5, moments, means)
        if not (scaled := int((abs(own / usual - 1) > _SAME_DOSE).sum())):
            return None
        notes.add(
            f"Scaled the beam to the {self.source} of {counted(scaled, 'projection')}. The darks "
            "are taken to hold for every exposure."
        )
        return [float(ratio) for ratio in own / usual]


def read_doses(
    tree: Hdf5Tree,
    entry: str,
    detectors: Iterable[str],
    projections: Selection,
    flats: Indices,
    notes: Notes,
) -> Doses | None:
    """Return the doses by `count_time` and `control/data`, or None if neither of them varies.

    `detectors` are the groups that may hold the `count_time`.
    """
    lit, times = np.union1d(projections.indices, flats), np.ones(projections.length)
    for found in (tree.numbers(f"{group}/count_time") for group in detectors):
        if found is not None and len(found) == len(times) and _positive(found[lit]).all():
            times = found
            break
    factors = {"count_time": times} if np.ptp(times[lit]) else {}
    rates = _beam_rates(tree, f"{entry}/control/data", times, projections, lit, notes)
    if rates is not None:
        factors["beam monitor"] = rates
    return Doses(np.prod([*factors.values()], 0), " and ".join(factors)) if factors else None


def _beam_rates(
    tree: Hdf5Tree, key: str, times: Numbers, projections: Selection, lit: Indices, notes: Notes
) -> Numbers | None:
    """Return the beam's strength during each frame, or None if the monitor tells nothing.

    A monitor gives a current, or counts that grow with the time. Unless its unit says counts, the
    reading that makes the beam steadier is believed.
    """
    if (readings := tree.numbers(key)) is None:
        return None
    rates, is_total = np.full(projections.length, np.nan), tree.unit(key) in ("count", "counts")
    lists = np.arange(projections.length), lit, projections.indices
    frames = next((each for each in lists if len(each) == len(readings)), None)
    if frames is not None:
        rates[frames] = readings
        rates[lit] /= times[lit] if is_total else 1
        readings = rates[lit]
    known = readings[_positive(readings)]
    if not len(known) or np.ptp(known) <= _SAME_DOSE * known.mean():
        return None
    good = lit[_positive(rates[lit])]
    if 2 * len(good) < len(projections.indices):
        message = (
            f"The beam monitor {key} varies by {np.ptp(known) / known.mean():.0%}, but has only "
            f"{len(known)} usable readings for {projections.length} frames, so it is not applied. "
            "Give it one for each frame."
        )
        notes.doubt(Doubt("pixel-values", message))
        return None
    if not is_total and np.log(rates[good] / times[good]).std() < np.log(rates[good]).std():
        rates[good] /= times[good]
    good = good[rates[good] > _LEAST_READING * np.median(rates[good])]
    if len(gaps := np.setdiff1d(lit, good)):
        trend = np.polynomial.Polynomial.fit(good, rates[good], min(len(good) - 1, 1))
        rates[gaps] = trend(gaps).clip(min=_LEAST_READING * rates[good].min())
        notes.add(f"{key} has no reading for {counted(len(gaps), 'frame')}, so its trend is used.")
    return rates


def flat_exposure_ratio(tree: Hdf5Tree, root: str) -> float | None:
    """Return a Data Exchange scan's exposure time over that of its flats, if the two differ."""

    def seconds(*names: str) -> float | None:
        time = magnitude(tree, key := find(tree, root, *names))
        return time and time * _SECONDS.get(tree.unit(key), 1)

    switch = find(tree, root, "different_flat_exposure")
    if switch and (tree.text(switch) in ("same", "no", "false") or number(tree, switch) == 0):
        return None  # the flats' own time is then a setting that was not used
    own = seconds("detector/exposure_time", "exposure_time")
    flats = seconds("flat_exposure_time", "exposure_time_flat")
    return own / flats if own and flats and abs(own / flats - 1) > _SAME_DOSE else None


def _positive(values: Numbers) -> NDArray[np.bool_]:
    return np.isfinite(values) & (values > 0)
