"""Calibrate from the frames that a run fits, and test the result on some that are set aside."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from distrecon.errors import InputError
from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.modalities.common.pupil import ZERNIKE
from distrecon.modalities.idt.calibration.bright_field import Fit
from distrecon.modalities.idt.calibration.dark_field import dark_field_leds
from distrecon.modalities.idt.calibration.records import Calibration, Led, Optics
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.spectra import LOWEST_CYCLES, Spectra, busiest_window, evenly_chosen
from distrecon.numerics.arrays import Floats

LEAST_FRAMES, _FIRST_FRAMES, _MOST_FRAMES = 8, 60, 256
_LEAST_SIDE, _USUAL_SIDE, _MOST_SIDE = 48, 192, 384  # pixels
_SET_ASIDE = 5  # one frame in so many
_COEFFICIENTS = 60_000  # frequencies times frames, in the last steps
_WIDEST_EDGE, _SHARPEST_EDGE, _SHARPENING = 0.04, 0.008, 0.7  # of the NA, and a factor
_MOST_STEPS, _SETTLED_RAD = 24, 0.03
_CONFIRMING = 0.95  # the misfit's ratio
_STRONGEST = 1 / 3  # of the frequencies
_STANDARD_ERRORS = 3.0
_STRONG, _LIKELY_RADIUS = 0.6, 0.04  # a contrast I/B − 1, and a share of the NA
_SAME_OPTICS, _SHARED_LEDS = 0.01, 3


def find_calibration(frames: FramesInUse) -> dict[str, Any]:
    """Return the calibration as JSON's values. It is empty with too few frames or pixels.

    If the geometry has one already, only the dark-field frames' exposures are found anew.
    """
    geometry, records = cast(IdtGeometry, frames.dataset.geometry), frames.dataset.records
    bright = [frame for frame in frames.indices if not records[frame].left_out]
    found, sides = geometry.calibration, zip(frames.window, frames.dataset.shape[1:], strict=True)
    rows, columns = (_widened(*side) for side in sides)
    frames = frames._replace(window=(rows, columns))
    if (
        not found
        and len(bright) >= LEAST_FRAMES
        and min(s.stop - s.start for s in frames.window) >= _LEAST_SIDE
    ):
        found = _of_bright_field(frames, geometry, geometry.by_direction(bright))
    if len(bright) < len(frames.indices):
        confirmed = found if found and found.applied else None
        dark = dark_field_leds(frames, confirmed)
        found = confirmed or Calibration(
            applied=True, optics=Optics.of(geometry), objective_na=geometry.objective_na
        )
        refitted = {led.given_na for led in dark}
        others = (led for led in found.leds if led.given_na not in refitted)
        found = found.model_copy(update={"leds": (*others, *dark)})
    return found.model_dump(mode="json") if found else {}


def calibrated(geometry: IdtGeometry, values: Mapping[str, Any], where: str) -> IdtGeometry:
    """Return the geometry with a calibration, or refuse one that was made for other optics."""
    known = {key: value for key, value in values.items() if key in Calibration.model_fields}
    if "optics" not in known:
        raise InputError(
            f"{where}: this holds no calibration of a microscope. Give a volume that was "
            "reconstructed from an IDT scan with --calibrate auto."
        )
    calibration = Calibration.checked(known, f"{where}: its calibration")
    others = [
        f"{key} was {then:g} and is {now:g}"
        for key, then in calibration.optics
        if not math.isclose(now := getattr(geometry, key), then, rel_tol=_SAME_OPTICS)
    ]
    shared = sum(map(bool, calibration.fitted(geometry.illumination_na)))
    if shared < min(len(calibration.leds), geometry.frame_count, _SHARED_LEDS):
        others.append(f"this scan has {shared or 'none'} of its {len(calibration.leds)} LEDs")
    if others:
        raise InputError(
            f"{where}: this calibration is for other optics: {'; '.join(others)}. Drop "
            "--calibration, and the run will calibrate itself."
        )
    return geometry.model_copy(update={"calibration": calibration if calibration.applied else None})


def _widened(span: slice, size: int) -> slice:
    """Return a crop's range, with some of its surroundings if it is too small to calibrate on."""
    length = min(max(span.stop - span.start, _USUAL_SIDE), size)
    start = min(max((span.start + span.stop - length) // 2, 0), size - length)
    return slice(start, start + length)


def _of_bright_field(frames: FramesInUse, geometry: IdtGeometry, usable: list[int]) -> Calibration:
    chosen = evenly_chosen(usable, _MOST_FRAMES)
    first = evenly_chosen(chosen, _FIRST_FRAMES)
    is_fitted = [n % _SET_ASIDE != _SET_ASIDE // 2 for n in range(len(first))]
    fitted = [frame for frame, is_in in zip(first, is_fitted, strict=True) if is_in]
    spectra, step, contrast = _spectra(frames, geometry, chosen, len(first))

    def part(frequencies: slice, some: Sequence[int]) -> Spectra:
        values = spectra.values[frequencies][:, list(map(chosen.index, some))]
        return Spectra(spectra.na[frequencies], values)

    rough, fine, fresh = (part(slice(n, None, 3), f) for n, f in enumerate((fitted, fitted, first)))
    sharpest = max(_SHARPEST_EDGE, step / 2)
    fit, few = Fit.start(geometry, fitted, sharpest), part(slice(0, None, 6), fitted)
    for _ in range(3):
        fit = fit.with_variances(few)
    given, fit = fit, _settled(fit, rough, sharpest).stepped(fine, moves_leds=True)
    given = given.with_variances(rough).with_variances(rough).with_variances(fine)
    before, after = (f.of_frames(first, fitted).misfits(fresh, is_fitted) for f in (given, fit))
    # At the weaker frequencies the misfit is mostly noise, whatever the microscope.
    power = np.square(abs(fresh.values[:, is_fitted])).sum(1)
    changes = np.log(after / before)[power >= np.quantile(power, 1 - _STRONGEST)]
    ratio, error = math.exp(changes.mean()), changes.std() / math.sqrt(len(changes))
    # Light that is scattered many times looks like a wider pupil, in every frame alike.
    is_plausible = contrast < _STRONG or abs(fit.radius - 1) < _LIKELY_RADIUS
    is_better = ratio < min(_CONFIRMING, math.exp(-_STANDARD_ERRORS * error))
    if is_confirmed := is_better and is_plausible:
        every = part(slice(None, None, math.ceil(len(chosen) / len(first))), chosen)
        fit, fitted = fit.of_frames(chosen, fitted), chosen
        fit = fit.stepped(every, moves_leds=True).stepped(every, moves_leds=True)
    return _record(fit.without_slight_changes(), fitted, is_confirmed, ratio)


def _settled(fit: Fit, spectra: Spectra, sharpest: float) -> Fit:
    """Step the pupil and the board, while the pupil's edge gets sharper."""
    edge = max(_WIDEST_EDGE, sharpest)
    for _ in range(_MOST_STEPS):
        last, fit = fit, replace(fit, edge=edge).stepped(spectra, moves_leds=False)
        moved = (fit.shared - last.shared)[len(ZERNIKE) :].abs().max()
        if edge == sharpest and (fit.aberration - last.aberration).norm() < _SETTLED_RAD:
            break
        if moved < edge / 2:
            edge = max(_SHARPENING * edge, sharpest)
    return fit


def _spectra(
    frames: FramesInUse, geometry: IdtGeometry, chosen: list[int], per_frequency: int
) -> tuple[Spectra, float, float]:
    """Return the spectra in a random order, their grid's step over the NA, and the contrast.

    That is the typical size of I/B − 1 where the sample is.
    """
    window = busiest_window(frames, chosen[:: len(chosen) // 2], _MOST_SIDE)
    shape, cycle_na = [s.stop - s.start for s in window], geometry.wavelength_um / geometry.pixel_um
    band = (geometry.objective_na + geometry.led_na[chosen].max()) / cycle_na
    highest = min(band, max(1 - band, 0.3), 0.5)  # beyond 1 − band, frequencies are aliased
    lowest = min(LOWEST_CYCLES / min(shape), highest / 2)
    radii = np.linspace(lowest, highest, min(_COEFFICIENTS // per_frequency, 3000))
    moments = np.zeros(2)

    def read(frame: int) -> Floats:
        plane: Floats = np.nan_to_num(frames.dataset.frames.read([frame], window)[0])
        moments[:] += np.square(plane).sum(), np.square(np.square(plane)).sum()
        return plane

    spectra = Spectra.of(map(read, chosen), shape, radii, geometry)
    order = np.random.default_rng(0).permutation(len(spectra.na))
    step = cycle_na / min(shape) / geometry.objective_na
    return (
        Spectra(spectra.na[order], spectra.values[order]),
        step,
        math.sqrt(moments[1] / (moments[0] or 1)),
    )


def _record(fit: Fit, frames: Sequence[int], applied: bool, ratio: float) -> Calibration:
    g, unit = fit.geometry, fit.geometry.objective_na
    row, column, real, imaginary = fit.board.tolist()
    brightness = (fit.leds[:, 2] - fit.leds[:, 2].mean()).exp().tolist()
    leds = (
        Led(given_na=g.illumination_na[frame], na=na, brightness=share, stray_light=1 - share)
        for frame, na, share in zip(
            frames, (unit * fit.leds[:, :2]).tolist(), brightness, strict=True
        )
    )
    return Calibration(
        applied=applied,
        misfit_ratio=ratio,
        optics=Optics.of(g),
        objective_na=unit * fit.radius,
        aberration_rad=dict(
            zip(ZERNIKE, fit.aberration.double().round(decimals=4).tolist(), strict=True)
        ),
        shift_na=(unit * row, unit * column),
        rotation_deg=math.degrees(math.atan2(imaginary, 1 + real)),
        scale=math.hypot(imaginary, 1 + real),
        leds=tuple(leds),
    )
