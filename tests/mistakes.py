"""Sound scans, and the same scans with the mistakes that users make. Benchmarks use them too."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import tifffile

BEAM = 20_000


@dataclass(frozen=True)
class Spheres:
    """Exact CT scans of grains in a ball or a plate, in any of several geometries."""

    seed: int = 0
    columns: int = 64
    rows: int = 24
    views: int = 60
    span: float = 180
    size: float = 1.0
    """Above 1.2, the sample is wider than the detector."""
    fan_deg: float = 0.0
    lamino_deg: float = 0.0
    tilt_deg: float = 0.0
    drift: float = 0.0
    jitter: float = 0.0
    moves_at: int | None = None
    """The view at which the grains jump to other places."""

    @property
    def angles(self):
        return np.arange(self.views) * self.span / self.views

    def _grains(self, seed):
        rng, radius = np.random.default_rng(seed), 0.36 * self.size * self.columns
        places = rng.uniform(-0.5, 0.5, (14, 3)) * (self.rows, radius, radius)
        sizes = rng.uniform(0.08, 0.22, 14) * radius
        body = (0, 0.04 * radius, -0.06 * radius, radius, 0.4 / radius)
        return [body, *np.c_[places, sizes, rng.uniform(0.3, 1, 14) / radius]]

    def integrals(self):
        rng, tilt, lamino = (
            np.random.default_rng(self.seed),
            *np.radians([self.tilt_deg, self.lamino_deg]),
        )
        shifts = self.drift * np.linspace(-0.5, 0.5, self.views) + rng.normal(
            0, self.jitter, self.views
        )
        down = np.arange(self.rows)[:, None] - (self.rows - 1) / 2
        across = (np.arange(2 * self.columns) + 0.5) / 2 - self.columns / 2
        slope = np.radians(self.fan_deg) / self.columns
        views = np.zeros((self.views, self.rows, 2 * self.columns))
        for view, (theta, shift) in enumerate(zip(np.radians(self.angles), shifts, strict=True)):
            t = (across - shift) * np.cos(tilt) - down * np.sin(tilt)
            v = (across - shift) * np.sin(tilt) + down * np.cos(tilt)
            has_moved = self.moves_at is not None and view >= self.moves_at
            for z, y, x, radius, mu in self._grains(self.seed + 1000 * has_moved):
                s = x * np.sin(theta) + y * np.cos(theta)
                z, s = (
                    z * np.cos(lamino) + s * np.sin(lamino),
                    s * np.cos(lamino) - z * np.sin(lamino),
                )
                dt, dz = x * np.cos(theta) - y * np.sin(theta) - t, z - v
                along = (s + slope * (t * dt + v * dz)) ** 2 / (1 + slope**2 * (t**2 + v**2))
                views[view] += 2 * mu * np.sqrt((radius**2 - dt**2 - dz**2 - s**2 + along).clip(0))
        return views.reshape(self.views, self.rows, -1, 2).mean(3)

    def scan(self):
        light = BEAM * np.exp(-self.integrals())
        return {
            "modality": "ct",
            "frames": np.random.default_rng(self.seed).poisson(light).astype("f4"),
            "flats": np.full(light.shape[1:], BEAM, "f4"),
            "angles_deg": self.angles,
        }


def as_arrays(path):
    """Return the keys of a simulated IDT or ODT scan, with arrays in place of its files."""
    keys, folder = tomllib.loads(Path(path).read_text()), Path(path).parent
    if keys["modality"] == "odt":
        files = {"frames": np.load(folder / "fields.npy")}
        return keys | files | {"angles_deg": np.loadtxt(folder / "angles.txt")}
    leds = np.loadtxt(folder / "leds.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    frames = np.stack([tifffile.imread(file) for file in sorted(folder.glob("images/*.tif"))])
    return keys | {"frames": frames.astype("f4"), "illumination": leds}


def changed(key, function):
    return lambda scan: scan | {key: function(scan[key].copy())}


def shuffled(values):
    return np.random.default_rng(0).permutation(values)


def quarters_swapped(values):
    first, second, third, last = np.array_split(values, 4)
    return np.concatenate([first, third, second, last])


def as_text(values):
    return values[np.argsort(np.arange(len(values)).astype(str))]


def stalled(frames):
    return frames[(np.arange(len(frames)) - len(frames) // 8).clip(0)]


def with_wide_stripe(scan):
    gains = np.where(np.arange(scan["frames"].shape[2]) // 9 == 2, 0.9, 1)
    return scan | {"frames": scan["frames"] * gains}


def rotated(fields):
    turn = {"angle": 5, "axes": (1, 2), "reshape": False, "mode": "nearest"}
    return scipy.ndimage.rotate(fields, **turn)


class Mistake(NamedTuple):
    kind: str
    """The kind of doubt that it should raise."""
    make: Callable
    """For CT it takes `Spheres`, and otherwise a scan's keys. It returns the faulty scan's keys."""


def _spheres(**changes):
    return lambda sound: replace(sound, **changes).scan()


def _of_ct(function, **changes):
    return lambda sound: function(replace(sound, **changes).scan())


CT = {
    "shuffled": Mistake("frame-order", _of_ct(changed("frames", shuffled))),
    "quarters swapped": Mistake("frame-order", _of_ct(changed("frames", quarters_swapped))),
    "sorted as text": Mistake("frame-order", _of_ct(changed("frames", as_text))),
    "360° as 180°": Mistake("angles", _of_ct(changed("angles_deg", lambda a: a / 2), span=360)),
    "180° as 360°": Mistake("angles", _of_ct(changed("angles_deg", lambda a: 2 * a), span=180)),
    "220° as 180°": Mistake(
        "angles", _of_ct(changed("angles_deg", lambda a: a * 9 / 11), span=220)
    ),
    "motor steps": Mistake("angles", _of_ct(changed("angles_deg", lambda a: 980 * a))),
    "stuck stage": Mistake("angles", _of_ct(changed("frames", stalled))),
    "wrong centre": Mistake("axis", lambda s: s.scan() | {"centre": s.columns / 2 + 2.5}),
    "leaning axis": Mistake("axis", lambda s: _spheres(tilt_deg=5)(s) | {"axis_tilt_deg": 0}),
    "sideways axis": Mistake(
        "axis", _of_ct(lambda s: s | {"frames": s["frames"].mT, "flats": s["flats"].T})
    ),
    "drifting axis": Mistake("axis", _spheres(drift=6)),
    "jittering axis": Mistake("axis", _spheres(jitter=1)),
    "cone beam": Mistake("geometry", _spheres(fan_deg=25)),
    "laminography": Mistake("geometry", _spheres(lamino_deg=30, span=360)),
    "moved grains": Mistake("geometry", lambda s: replace(s, moves_at=s.views // 2).scan()),
    "cut off": Mistake("geometry", _spheres(size=2)),
    "inverted": Mistake("pixel-values", _of_ct(changed("frames", lambda f: 2 * BEAM - f))),
    "wide stripes": Mistake(
        "rings",
        _of_ct(lambda scan: with_wide_stripe(scan) | {"remove_rings": False}),
    ),
}
ODT = {
    "shuffled": Mistake("frame-order", changed("frames", shuffled)),
    "360° as 180°": Mistake("angles", changed("angles_deg", lambda a: a / 2)),
    "negated angles": Mistake("angles", changed("angles_deg", np.negative)),
    "wrong centre": Mistake("axis", lambda s: s | {"centre": s["frames"].shape[2] / 2 + 2.5}),
    "leaning axis": Mistake("axis", changed("frames", rotated)),
    "sideways axis": Mistake("axis", changed("frames", lambda f: f.mT)),
    "conjugated": Mistake("pixel-values", changed("frames", np.conj)),
}
IDT = {
    "shuffled": Mistake("frame-order", changed("illumination", shuffled)),
    "sorted as text": Mistake("frame-order", changed("frames", as_text)),
    "swapped": Mistake("illumination", changed("illumination", lambda na: na[:, ::-1])),
    "mirrored": Mistake("illumination", changed("illumination", lambda na: na * (1, -1))),
    "turned": Mistake("illumination", changed("illumination", lambda na: na[:, ::-1] * (1, -1))),
    "negated": Mistake("illumination", changed("illumination", np.negative)),
}
