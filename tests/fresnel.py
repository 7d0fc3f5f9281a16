"""CT scans of spheres of one material, whose waves have travelled on to the detector."""

import numpy as np

SPHERES = ((0.0, -0.14, 0.12, 0.2), (0.04, 0.2, -0.17, 0.12))  # (z, y, x, radius) over the side
_FINE = 3


def scan(
    side=96, rows=64, views=90, energy_kev=20, propagation_mm=40, delta_beta=300, mu_mm=0.5,
    pixel_um=1.0, photons=None,
):  # fmt: skip
    """Return the keys of a scan without those of phase retrieval, and then those."""
    angles, step = np.arange(views) * 180 / views, pixel_um / _FINE
    z, t = ((np.arange(n * _FINE) - (n * _FINE - 1) / 2) * step for n in (rows, side))
    squares = np.fft.fftfreq(len(z), step)[:, None] ** 2 + np.fft.fftfreq(len(t), step) ** 2
    onward = np.exp(-1j * np.pi * 1.239842e-3 / energy_kev * 1000 * propagation_mm * squares)
    frames = []
    for theta in np.radians(angles):
        thickness = 0
        for height, y, x, radius in np.multiply(SPHERES, side * pixel_um):
            across = t - x * np.cos(theta) + y * np.sin(theta)
            thickness += 2 * np.sqrt((radius**2 - across**2 - (z[:, None] - height) ** 2).clip(0))
        wave = np.exp(-mu_mm / 2000 * thickness * (1 + 1j * delta_beta))
        light = abs(np.fft.ifft2(np.fft.fft2(wave) * onward)) ** 2
        frames.append(light.reshape(rows, _FINE, side, _FINE).mean((1, 3)))
    counts = (photons or 10_000) * np.array(frames)
    keys = {
        "modality": "ct",
        "frames": np.random.default_rng(0).poisson(counts) if photons else counts,
        "flats": photons or 10_000,
        "angles_deg": angles,
        "pixel_um": pixel_um,
    }
    return keys, {
        "energy_kev": energy_kev,
        "propagation_mm": propagation_mm,
        "delta_beta": delta_beta,
    }


def means(volume):
    """Return the mean of a volume (z, y, x) in the inner half of each sphere."""
    places = np.indices(volume.shape) - (np.reshape(volume.shape, (3, 1, 1, 1)) - 1) / 2
    found = []
    for *middle, radius in np.multiply(SPHERES, volume.shape[2]):
        distances = np.linalg.norm(places - np.reshape(middle, (3, 1, 1, 1)), axis=0)
        found.append(float(volume[distances < radius / 2].mean()))
    return found
