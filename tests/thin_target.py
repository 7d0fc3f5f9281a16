"""Fourier ptychography of a thin target, simulated with NumPy alone."""

import numpy as np
import scipy.fft
import scipy.ndimage

WAVELENGTH_UM, PIXEL_UM, NA, FINE = 0.53, 1.6, 0.1, 4
MARGIN = 16  # pixels; the target goes on beyond the frames


def board(widest_na, pitch_na=0.045):
    """A square grid of LEDs within a disc, a little off the axis."""
    steps = pitch_na * np.arange(-12, 13)
    leds = np.stack(np.meshgrid(steps + 0.003, steps - 0.002, indexing="ij"), -1).reshape(-1, 2)
    return leds[np.hypot(*leds.T) <= widest_na]


def star(size, spokes):
    """A Siemens star that absorbs and delays, as the logarithm of its transmission."""
    places = (np.arange(3 * FINE * size) - 1) / 3 - FINE * size / 2
    y, x = places[:, None], places
    dark = (np.sin(spokes * np.arctan2(y, x)) > 0) & (np.hypot(y, x) < 0.45 * FINE * size)
    return dark.reshape(FINE * size, 3, -1, 3).mean((1, 3)) * (-0.5 + 0.4j)


def cells(size, seed=0):
    """Overlapping discs of many sizes."""
    generator, side = np.random.default_rng(seed), FINE * size
    picture, (y, x) = np.zeros((side, side), complex), np.ogrid[:side, :side]
    for radius in 2 + 12 * generator.random(side**2 // 300) ** 3:
        row, column = generator.uniform(0, side, 2)
        picture[np.hypot(y - row, x - column) < radius] = complex(
            *generator.random(2) * (-0.4, 0.8)
        )
    return scipy.ndimage.gaussian_filter(picture, 0.5)


def scan(target, leds, photons=20_000, exposures=1, dark_level=0, stray=0, pupil=None, real=None):
    """The keys of a scan. `stray` is in units of the bright field, and `real` are the true LEDs."""
    t = np.exp(np.pad(target, FINE * MARGIN, "reflect"))
    spectrum, na = np.fft.fft2(t), np.fft.fftfreq(len(t), PIXEL_UM / FINE) * WAVELENGTH_UM
    seen, frames = slice(FINE * MARGIN, -FINE * MARGIN, FINE), []
    for row, column in leds if real is None else real:
        y, x = (na[:, None] + row) / NA, (na + column) / NA
        transfer = (y**2 + x**2 <= 1) * (np.exp(1j * pupil(y, x)) if pupil else 1)
        frames.append(abs(scipy.fft.ifft2(spectrum * transfer)[seen, seen]) ** 2)
    light = photons * np.reshape(exposures, (-1, 1, 1)) * (np.array(frames) + stray)
    return {
        "modality": "idt",
        "frames": (np.random.default_rng(0).poisson(light) + dark_level).astype(np.float32),
        "illumination": leds,
        "wavelength_um": WAVELENGTH_UM,
        "pixel_um": PIXEL_UM,
        "objective_na": NA,
        "medium_index": 1.0,
        "z_um": {"start": 0, "stop": 0, "step": 1},
    }


def log_transmission(volume):
    """What a reconstruction of one slice says of the target."""
    return 2 * np.pi / WAVELENGTH_UM * (1j * volume["delta_n"][0] - volume["kappa"][0])


def finest_period_um(found, target, spokes):
    """The period down to which a star's spokes keep half their contrast, at the right place."""
    angles = np.linspace(0, 2 * np.pi, 16 * spokes, endpoint=False)
    radii = np.arange(0.42 * len(target), 2, -0.5)
    places = len(target) / 2 + radii[:, None] * np.stack([np.sin(angles), np.cos(angles)])[:, None]
    ours, true = (
        scipy.ndimage.map_coordinates(each, places) @ np.sin(spokes * angles)
        for each in (found, target)
    )
    is_resolved = np.cumprod((ours / true).real > 0.5).astype(bool)
    return 2 * np.pi * radii[is_resolved].min(initial=np.inf) / spokes * PIXEL_UM / FINE
