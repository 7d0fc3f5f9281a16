"""Find the exposure and the stray light of each dark-field frame.

These frames show the sample's finer frequencies, and overlap in them. So a small part of the sample
is reconstructed from the axis outward, and each frame is compared with what the others predict.
Bian, Dong and Zheng, "Adaptive system correction for robust Fourier ptychographic imaging".
"""

from typing import cast

import numpy as np

from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.modalities.idt.calibration.bright_field import sample_depths
from distrecon.modalities.idt.calibration.records import Calibration, Led
from distrecon.modalities.idt.calibration.small_sample import SmallSample
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.spectra import busiest_window, evenly_chosen
from distrecon.numerics.arrays import Floats

_SIDE = 80  # pixels
_MOST_BRIGHT, _MOST_DEPTHS = 48, 8
_VISITS, _LEAST_SWEEPS, _MOST_SWEEPS = 3000, 3, 12
_FAINTEST, _CLEAR_FACTOR = 1e-3, 3.0


def dark_field_leds(frames: FramesInUse, calibration: Calibration | None) -> list[Led]:
    """Return the LEDs of the dark-field frames, given what the bright ones have shown."""
    g = cast(IdtGeometry, frames.dataset.geometry).model_copy(update={"calibration": calibration})
    leds, is_dark = g.modelled_leds(), g.is_dark_field
    outward = sorted(frames.indices, key=g.led_na.tolist().__getitem__)
    bright = evenly_chosen([frame for frame in outward if not is_dark[frame]], _MOST_BRIGHT)
    order = bright + [frame for frame in outward if is_dark[frame]]
    measured = frames.dataset.frames.read(order, busiest_window(frames, bright[:1], _SIDE)) + 1
    depths = sample_depths(g, g.led_na[order].max(), _MOST_DEPTHS)
    sample = SmallSample(g, order, measured.shape[1:], depths)
    gains, strays = leds[order, 2:].T.astype(np.float32)

    def sweep(count: int, step: float) -> None:
        for n in range(count):
            field = sample.field(n)
            if n >= len(bright):
                gains[n], strays[n] = _matched(abs(field) ** 2, measured[n], gains[n], strays[n])
            sample.approach(n, field, (measured[n] - strays[n]) / gains[n], step)

    for _ in range(_MOST_SWEEPS):
        sweep(len(bright), 0.5)
    sweeps = min(max(_VISITS // len(order), _LEAST_SWEEPS), _MOST_SWEEPS)
    for number in range(sweeps):
        sweep(len(order), 1.0 if number < sweeps / 2 else 0.5)
    if len(depths) > 1:  # the frames of a thick sample overlap too little to show small changes
        is_usual = abs(np.log(gains)) < np.log(_CLEAR_FACTOR)
        gains[is_usual], strays[is_usual] = 1, strays[is_usual].clip(0)
    return [
        Led(
            given_na=g.illumination_na[frame],
            na=leds[frame, :2].tolist(),
            brightness=gain,
            stray_light=stray,
        )
        for frame, gain, stray in zip(order, gains.tolist(), strays.tolist(), strict=True)
        if is_dark[frame]
    ]


def _matched(predicted: Floats, measured: Floats, gain: float, stray: float) -> tuple[float, float]:
    """Return the gain and the offset that fit the frame best, or those given if it is blank."""
    is_known = np.isfinite(measured)
    predicted, measured = predicted[is_known], measured[is_known]
    if not is_known.any() or not (variance := predicted.var()):
        return gain, stray
    gain = max(((predicted - predicted.mean()) * measured).mean() / variance, _FAINTEST)
    return gain, measured.mean() - gain * predicted.mean()
