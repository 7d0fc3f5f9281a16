"""The exact field behind a cylinder, by Mie's series for the scalar wave equation."""

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp

OPTICS = {"wavelength_um": 0.5, "pixel_um": 0.1, "medium_index": 1.333}
WIDTH, RADIUS_UM, DISTANCE_UM = 160, 3.0, 4.0
PLACES_UM = (np.arange(WIDTH) - (WIDTH - 1) / 2) * OPTICS["pixel_um"]


def mie(delta_n, across_um, along_um):
    """The field outside the cylinder, over the wave that falls on it."""
    k = 2 * np.pi * OPTICS["medium_index"] / OPTICS["wavelength_um"]
    ratio, size = 1 + delta_n / OPTICS["medium_index"], k * RADIUS_UM
    m = np.arange(int(size + 4 * size ** (1 / 3) + 10))[:, None]
    inside, slope = jv(m, ratio * size), ratio * jvp(m, ratio * size)
    b = (slope * jv(m, size) - inside * jvp(m, size)) / (
        inside * h1vp(m, size) - slope * hankel1(m, size)
    )
    r, angle = np.hypot(across_um, along_um), np.arctan2(across_um, along_um)
    scattered = (np.where(m, 2, 1) * 1j**m * b * hankel1(m, k * r) * np.cos(m * angle)).sum(0)
    return 1 + scattered * np.exp(-1j * k * along_um)


def scan(delta_n, angles_deg, at_um=(0.0, 0.0)):
    """A sinogram of the cylinder at this (y, x)."""
    (y, x), turns = at_um, np.radians(angles_deg)
    across, along = x * np.cos(turns) + y * np.sin(turns), y * np.cos(turns) - x * np.sin(turns)
    frames = [
        mie(delta_n, PLACES_UM - t, DISTANCE_UM - s) for t, s in zip(across, along, strict=True)
    ]
    keys = {"frames": np.array(frames), "angles_deg": list(angles_deg), "distance_um": DISTANCE_UM}
    return {"modality": "odt", **OPTICS, **keys}


def section(at_um=(0.0, 0.0), radius_um=RADIUS_UM):
    """The share of each voxel that the cylinder fills."""
    distance = np.hypot(PLACES_UM[:, None] - at_um[0], PLACES_UM - at_um[1])
    return ((radius_um - distance) / OPTICS["pixel_um"] + 0.5).clip(0, 1).astype(np.float32)
