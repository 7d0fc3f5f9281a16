"""CT scans of discs, from the closed form of their line integrals."""

import h5py
import numpy as np

HALF_TURN = np.arange(60) * 3.0
MU = 0.02


def phantom(side):
    """(y, x, radius, mu) from the axis: a disc with a denser one and a hole in it."""
    return [(y * side, x * side, r * side, mu) for y, x, r, mu in (
        (0.02, -0.03, 0.4, MU), (-0.12, 0.13, 0.13, MU), (0.15, -0.17, 0.09, -MU)
    )]  # fmt: skip


def sinogram(discs, angles_deg, columns, centre=None):
    centre = (columns - 1) / 2 if centre is None else centre
    theta = np.radians(angles_deg)[:, None, None]
    t = np.arange(columns)[:, None] + (np.arange(8) - 3.5) / 8 - centre
    chords = (
        2 * mu * np.sqrt((r**2 - (t - x * np.cos(theta) + y * np.sin(theta)) ** 2).clip(0))
        for y, x, r, mu in discs
    )
    return sum(chords).mean(2)


def radii(side, y=0.0, x=0.0):
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    return np.hypot(rows - y, columns - x)


def picture(discs, side):
    return sum(mu * (r + 0.5 - radii(side, y, x)).clip(0, 1) for y, x, r, mu in discs)


def levels(plane, discs):
    """The means inside the large disc and the dense one, away from all edges, over their truth."""
    side = len(plane)
    clear = np.all([abs(radii(side, y, x) - r) > 2 for y, x, r, _ in discs], axis=0)
    truth = picture(discs, side)
    return [plane[clear & np.isclose(truth, mu)].mean() / mu for mu in (MU, 2 * MU)]


def error(plane, discs):
    truth = picture(discs, len(plane))
    return np.linalg.norm(plane - truth) / np.linalg.norm(truth)


def scan(discs, columns, angles=HALF_TURN, axis=None, rows=1, photons=None, **keys):
    """The keys of a scan in counts, with noise if the photons are given."""
    light = np.exp(-sinogram(discs, angles, columns, axis))[:, None].repeat(rows, 1)
    beam = photons or 20_000.0
    frames = np.random.default_rng(0).poisson(beam * light) if photons else beam * light
    dark = np.full((rows, columns), 0.0 if photons else 100.0)
    return {
        "modality": "ct",
        "frames": frames + dark,
        "flats": beam + dark,
        "darks": dark,
        "angles_deg": angles,
        **keys,
    }


def write_hdf5(path, items):
    """Write {key: value, or (value, attributes)}."""
    with h5py.File(path, "w") as file:
        for key, item in items.items():
            file[key], attributes = item if isinstance(item, tuple) else (item, {})
            for name, value in attributes.items():
                file[key].attrs[name] = value
    return path
