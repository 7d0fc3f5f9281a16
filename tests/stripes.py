"""Sinograms of known samples, and the stripes that detectors add. Benchmarks use them too."""

import itertools
from pathlib import Path

import numpy as np
import scipy.ndimage

from distrecon.feedback import SilentNotes, silent
from distrecon.io.stack import open_stack
from distrecon.modalities.ct.importing.counts import Correction
from distrecon.modalities.ct.importing.rings import find_rings
from distrecon.modalities.ct.importing.screening import screen
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics.row_filters import bridge_gaps
from tests.discs import sinogram


def grains(columns, seed=0, count=40):
    """Return the discs of a rod with grains and pores of many sizes."""
    rng, radius = np.random.default_rng(seed), 0.38 * columns
    sizes = np.maximum(radius * 0.2 * rng.uniform(0.05, 1, count) ** 2, 1)
    places = (0.95 * radius - sizes) * np.sqrt(rng.random(count))
    places = places * np.exp(2j * np.pi * rng.random(count))
    mu = rng.choice([-0.5, 0.6, 1.2], count) * 0.5 / radius
    body = (0.02 * columns, -0.03 * columns, radius, 0.5 / radius)
    return [body, *np.c_[places.real, places.imag, sizes, mu]]


def capillary(columns, off_axis=0.0, wall=2.0):
    """Return the discs of a thin tube around that rod."""
    radius, mu = 0.44 * columns, 3 / columns
    y, x = 0.6 * off_axis, 0.8 * off_axis
    return [(y, x, radius, mu), (y, x, radius - wall, -mu)]


def noisy(discs, columns, angles, centre=None, photons=2e4, seed=0):
    """Return the attenuations of the discs as (view, column), with the noise of counting."""
    light = photons * np.exp(-sinogram(discs, angles, columns, centre))
    return -np.log(np.random.default_rng(seed).poisson(light) / photons)


def _places(rng, columns, count, widths):
    """Yield the columns of stripes that lie apart from each other, with a signed strength."""
    edges = np.linspace(0.12 * columns, 0.88 * columns, count + 1).astype(int)
    for start, stop in itertools.pairwise(edges):
        width = min(rng.integers(widths[0], widths[1] + 1), stop - start - 4)
        first = rng.integers(start + 1, stop - width - 1)
        yield slice(first, first + width), rng.choice([-1, 1]) * rng.uniform(0.02, 0.06)


def _narrow(values, rng):
    for columns, strength in _places(rng, values.shape[1], 8, (1, 3)):
        values[:, columns] += strength


def _dense(values, rng):
    values += rng.normal(0, 0.01, values.shape[1])


def _drifting(values, rng):
    values += np.linspace(0, 1, len(values))[:, None] * rng.normal(0, 0.02, values.shape[1])


def _wide(values, rng):
    for columns, strength in _places(rng, values.shape[1], 3, (10, 30)):
        values[:, columns] += strength


def _soft(values, rng):
    for columns, strength in _places(rng, values.shape[1], 3, (6, 20)):
        box = np.zeros(values.shape[1])
        box[columns] = 1.5 * strength
        values += scipy.ndimage.gaussian_filter1d(box, rng.uniform(1, 4))


def _partial(values, rng):
    for columns, strength in _places(rng, values.shape[1], 6, (1, 3)):
        count = int(rng.uniform(0.25, 0.7) * len(values))
        first = rng.integers(len(values) - count)
        values[first : first + count, columns] += 1.5 * strength


def _non_linear(values, rng):
    for columns, strength in _places(rng, values.shape[1], 6, (1, 3)):
        own = values[:, columns]
        own += 3 * strength * (own - own.mean()) / max(np.ptp(own), 0.3) + strength * own


def _fluctuating(values, rng):
    for columns, strength in _places(rng, values.shape[1], 5, (1, 2)):
        values[:, columns] += 1.5 * strength * rng.normal(size=(len(values), 1))


def _dead(values, rng):
    for columns, strength in _places(rng, values.shape[1], 4, (1, 3)):
        values[:, columns] = values[:, columns].mean() + 5 * strength


def _mixed(values, rng):
    for add in (_dense, _wide, _partial, _fluctuating, _dead):
        add(values, rng)


KINDS = {
    "narrow": _narrow,
    "dense": _dense,
    "drifting": _drifting,
    "wide": _wide,
    "soft": _soft,
    "partial": _partial,
    "non-linear": _non_linear,
    "fluctuating": _fluctuating,
    "dead": _dead,
    "mixed": _mixed,
}


def striped(values, kind, seed=0):
    """Return a copy of a sinogram of attenuations, with stripes of one kind."""
    KINDS[kind](values := values.copy(), np.random.default_rng(seed))
    return values


def screened(views, angles):
    """Return the first pass over attenuations (view, row, column), with no other repair."""
    frames = open_stack("frames", views, Path(), 0, SilentNotes())
    correction = Correction(None, np.zeros(frames.frame_shape, "f4"))
    return screen(Views(frames, correction), angles, SilentNotes(), silent)


def corrected(values, angles, rule="auto", centre=None):
    """Return a sinogram after ring removal alone, with its gaps bridged as FBP would."""
    views = values.astype("f4")[:, None]
    centre = (values.shape[1] - 1) / 2 if centre is None else centre
    stripes = find_rings(screened(views, angles), angles, centre, True, rule, SilentNotes(), silent)
    for index, view in enumerate(views):
        stripes.remove(index, view, slice(None))
    bridge_gaps(views)
    return views[:, 0]


def slice_error(difference):
    """Return, up to a factor, the RMS of the slice that FBP makes of a sinogram's error."""
    length = 2 * difference.shape[1]
    return np.sqrt((abs(np.fft.rfft(difference, length)) ** 2 * np.fft.rfftfreq(length)).sum())
