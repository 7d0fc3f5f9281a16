"""Compare readings of a scan's geometry, by matching its frames from coarse to fine."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.modalities.common.consistency.centre import find_centre
from distrecon.modalities.ct.calibration.matching import Fit, Matching, Unknowns
from distrecon.modalities.ct.calibration.records import Calibrated
from distrecon.modalities.ct.calibration.small_scan import SmallScan
from distrecon.modalities.ct.geometry import CtGeometry

FAR_BETTER = 0.4
"""A reading that leaves less of another's misfit explains it."""
_BETTER, _BETTER_WITH_A_WEDGE = 0.85, 0.6
_SOUND = 0.015  # the largest misfit beyond the noise that a sound scan has
_LEAST_MISFIT = 2e-5  # what the voxels leave, in any geometry
_MOST_NOISE = 0.7  # of a misfit
_OFFSETS = 0.15, 0.3  # of the shadow
_COARSE, _FINE = (3, 8), (2, 12)  # rounds, and steps in each


@dataclass(frozen=True)
class Search:
    """The matchings of one scan."""

    levels: Sequence[SmallScan]
    """The same views, from coarse to fine."""
    unknowns: Unknowns

    def coarse(self, start: Calibrated) -> Fit:
        """Return the fit at the coarsest level. A centre that moves far gets a second one."""
        scan = self.levels[0]
        fit = Matching(scan, start).fit(self.unknowns, *_COARSE)
        if abs(fit.found.centre - start.centre) < scan.binning:
            return fit
        return Matching(scan, fit.found).fit(self.unknowns, *_COARSE)

    def refined(self, fit: Fit) -> Fit:
        """Carry a coarse fit through the other levels."""
        for scan in self.levels[1:] or self.levels:
            fit = Matching(scan, fit.found).fit(self.unknowns, *_FINE)
        return fit

    def best_of(self, starts: Iterable[Calibrated]) -> Fit:
        """Return the first coarse fit that is sound. A later one must be far better to win."""
        best = None
        for fit in map(self.coarse, starts):
            best = fit if best is None or fit.misfit < FAR_BETTER * best.misfit else best
            if self.is_sound(best):
                break
        assert best is not None
        return best

    def centres(self, geometry: CtGeometry) -> Iterator[CtGeometry]:
        """Yield the geometry with each centre that is worth a start, the likeliest first.

        An axis beside the shadow is never tried. No ray is then measured twice, so any frames fit.
        """
        if geometry.centre is not None:
            yield geometry
        if not self.unknowns.centre:
            return
        scan, columns = self.levels[-1], self.levels[-1].values.shape[2]
        small = scan.miniature(np.array(geometry.angles_deg))
        lines = scan.values.mean(1, np.float64, keepdims=True)
        found = find_centre(small.angles, lines.__getitem__, columns, small.shadow)
        places = [found.centre] * (not geometry.feed_mm)
        first, last = small.shadow or (0, columns - 1)
        places += [(first + last) / 2 if small.is_in_view else (columns - 1) / 2]
        if geometry.is_full_turn:  # an offset detector cuts the shadow off on the axis's side
            places += [share * last for share in _OFFSETS if first == 0]
            places += [last - share * (last - first) for share in _OFFSETS if last == columns - 1]
        yield from (geometry.with_centre((each + 0.5) * scan.binning - 0.5) for each in places)

    def with_direction(self, fit: Fit, starts: Sequence[Calibrated]) -> Fit:
        """Return the coarse fit with the signs of the angles and the feed that suit the frames.

        Unless the fit is sound, the other signs are tried from the starts that it came from.
        """
        starts = [fit.found] if self.is_sound(fit) else starts
        others = (
            self.best_of(each._replace(geometry=other.with_centre(each.centre)) for each in starts)
            for other in other_directions(fit.found.geometry)
        )
        other = min(others, key=lambda each: each.misfit, default=fit)
        if self._is_better(other, fit, FAR_BETTER):
            return other
        is_close = other is not fit and other.misfit < fit.misfit
        is_better = is_close and self._is_better(
            self.refined(other), self.refined(fit), _margin(fit.found.geometry)
        )
        return other if is_better else fit

    def prefers(self, fit: Fit, other: Calibrated, frees_centre: bool = False) -> bool:
        """Return whether a refined fit is clearly better than another calibration."""
        unknowns = Unknowns(centre=frees_centre and self.unknowns.centre)
        held = Matching(self.levels[-1], other).fit(unknowns, *_FINE)
        return self._is_better(fit, held, _margin(other.geometry))

    def is_sound(self, fit: Fit) -> bool:
        """Return whether a fit leaves little more than the noise."""
        return fit.misfit - fit.noise < _SOUND

    @staticmethod
    def _is_better(fit: Fit, other: Fit, margin: float) -> bool:
        # Noise is the same in both, but its estimate is too rough to take all of it out.
        noise = min(fit.noise, _MOST_NOISE * fit.misfit)
        return fit.misfit - noise + _LEAST_MISFIT < margin * (other.misfit - noise)


def other_directions(geometry: CtGeometry) -> list[CtGeometry]:
    """Return the geometry with the other signs of its angles and its feed that frames can tell."""
    if geometry.vectors or not geometry.crosses_slices:
        return []
    fed = [geometry.model_copy(update={"feed_mm": -geometry.feed_mm})] * bool(geometry.feed_mm)
    if geometry.beam == "parallel" and not geometry.lamino_deg:  # it would only mirror the volume
        return fed
    return [*fed, *map(turned_back, (geometry, *fed))]


def turned_back(geometry: CtGeometry) -> CtGeometry:
    """Return the geometry with its angles negated, and each view at the height that it had."""
    negated = {name: 0 - getattr(geometry, name) for name in ("feed_mm", "middle_deg")}
    angles = tuple(0 - angle for angle in geometry.angles_deg)
    return geometry.model_copy(update=negated | {"angles_deg": angles})


def _margin(geometry: CtGeometry) -> float:
    return _BETTER_WITH_A_WEDGE if geometry.wedge_deg(range(geometry.frame_count)) else _BETTER
