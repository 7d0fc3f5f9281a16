"""Random volumes to train on: grains, pores, fibres, foams, cells and tubes, with texture."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.random import Generator

from distrecon.numerics.arrays import Floats

SIDE = 72
_SHAPE = SIDE, SIDE, SIDE
_MOST_GRAINS = 1500
_PLAIN_SHARE = 0.13  # of the volumes, which have uniform parts with sharp edges
_UPRIGHT_SHARE, _WALLED_SHARE = 0.35, 0.4  # of the volumes with bodies
_MARGIN = 4  # voxels around an ellipsoid, in which its depth is computed


def generate_volumes(count: int, seed: int) -> Iterator[Floats]:
    """Yield volumes of `SIDE`³ cubic voxels, in which the densest matter is near 1."""
    for number in range(count):
        yield _volume(np.random.default_rng([seed, number]))


def log_uniform(generator: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return math.exp(generator.uniform(math.log(low), math.log(high)))


def _volume(generator: Generator) -> Floats:
    """Return bodies in an empty medium, or one that fills the volume, with structure inside."""
    is_plain = generator.random() < _PLAIN_SHARE
    places = np.indices(_SHAPE, np.float32)
    if not is_plain:
        bend = log_uniform(generator, 2, 10)
        places += np.stack(
            [generator.uniform(0, 0.4) * bend * _field(generator, bend) for _ in "zyx"]
        )
    if is_plain or generator.random() < 0.65:
        least = log_uniform(generator, 2.5, 10) if is_plain else log_uniform(generator, 0.7, 2)
        inside = _grains(generator, places, least, fill=log_uniform(generator, 0.2, 2))
    else:
        inside = _layers(generator)
    inside = 1 + log_uniform(generator, 0.25, 1.2) * inside
    if not is_plain:
        inside += log_uniform(generator, 0.04, 0.35) * _texture(generator)
        inside += generator.uniform(0, 0.12) * _field(generator, log_uniform(generator, 4, 16))
    if generator.random() < 0.65:
        depth = _depth_in_bodies(generator, places)
        if generator.random() < _WALLED_SHARE:
            wall = np.float32(generator.uniform(0.15, 1.8))
            inside = wall + _cover(depth - log_uniform(generator, 1, 5)) * (inside - wall)
        inside *= _cover(depth)
    if not is_plain:
        inside += log_uniform(generator, 0.002, 0.02) * _texture(generator)
        inside = scipy.ndimage.gaussian_filter(inside, generator.uniform(0.15, 0.65))
    return np.asarray(inside, np.float32)


def _grains(generator: Generator, places: Floats, least: float, fill: float) -> Floats:
    """Return overlapping ellipsoids of a few materials."""
    volume = np.zeros(_SHAPE, np.float32)
    phases = generator.uniform(-1, 1, generator.choice([1, 2, 3, 16]))
    for box, depth in _ellipsoids(generator, places, least, fill):
        volume[box] += _cover(depth) * (generator.choice(phases) - volume[box])
    return volume


def _depth_in_bodies(generator: Generator, places: Floats) -> Floats:
    """Return each voxel's depth in some large bodies, which may be rods that run nearly along z."""
    least, fill = log_uniform(generator, 5, 30), log_uniform(generator, 0.15, 1.5)
    depths = np.full(_SHAPE, -_MARGIN, np.float32)
    for box, depth in _ellipsoids(generator, places, least, fill):
        depths[box] = np.maximum(depths[box], depth)
    if generator.random() > _UPRIGHT_SHARE:
        return depths
    section, lean = depths[SIDE // 2], log_uniform(generator, 0.005, 0.1) * generator.normal(size=2)
    return np.array([scipy.ndimage.shift(section, z * lean, mode="mirror") for z in range(SIDE)])


def _ellipsoids(
    generator: Generator, places: Floats, least: float, fill: float
) -> Iterator[tuple[tuple[slice, ...], Floats]]:
    """Yield a box around each ellipsoid, with how far its voxels lie below the surface.

    The radii follow a power law from `least` on. Together they have `fill` times the whole volume.
    """
    exponent, span = generator.uniform(2, 4), log_uniform(generator, 1.3, 10)
    stretch = log_uniform(generator, 2, 6) if generator.random() < 0.2 else 1.3
    left = fill * SIDE**3
    for _ in range(_MOST_GRAINS):
        radius = least * min((1 + generator.pareto(exponent)), span)
        radii = np.maximum(radius * stretch ** generator.uniform(-1, 1, 3), 0.6)
        centre, turn = generator.uniform(0, SIDE, 3), np.linalg.qr(generator.normal(size=(3, 3)))[0]
        reaches = np.linalg.norm(turn * radii, axis=1) + _MARGIN
        box = tuple(
            map(slice, (centre - reaches).astype(int).clip(0), (centre + reaches).astype(int) + 1)
        )
        offsets = np.moveaxis(places[:, *box], 0, -1) - centre.astype(np.float32)
        along = offsets @ (turn / radii).astype(np.float32)
        size = np.sqrt(np.square(along).sum(-1)) + 1e-6
        steepness = np.sqrt(np.square(along) @ radii.astype(np.float32) ** -2) / size + 1e-6
        yield box, (depth := (1 - size) / steepness)
        if (left := left - _cover(depth).sum()) < 0:
            return


def _cover(depth: Floats) -> Floats:
    """Return the share of each voxel that lies inside, given its middle's depth in voxels."""
    return (0.5 + depth).clip(0, 1)


def _layers(generator: Generator) -> Floats:
    """Return the regions between some level surfaces of a random field: folds, or a foam."""
    field = _field(generator, log_uniform(generator, 1, 4))
    field += generator.uniform(0, 0.3) * _field(generator, log_uniform(generator, 1, 2.5))
    steepness = np.sqrt(sum(np.square(each) for each in np.gradient(field))) + 1e-6
    width, volume = log_uniform(generator, 1, 3), np.zeros(_SHAPE, np.float32)
    for level in np.sort(generator.normal(0, 0.8, generator.integers(1, 4))):
        cover = _cover((field - level) / (width * steepness))
        volume += cover * (generator.uniform(-1, 1) - volume)
    return volume


def _texture(generator: Generator) -> Floats:
    """Return noise of unit deviation with a power law as its spectrum. Some of it has specks."""
    gains = (_frequencies() + log_uniform(generator, 0.02, 0.2)) ** -generator.uniform(1, 2.8)
    noise = _filtered_noise(generator, gains)
    if generator.random() < 0.5:
        noise = np.exp(generator.uniform(0.2, 0.7) * noise) * float(generator.choice([-1, 1]))
    return np.asarray((noise - noise.mean()) / noise.std())


def _field(generator: Generator, width: float) -> Floats:
    """Return noise of unit deviation, smoothed by a Gaussian of this deviation."""
    return _filtered_noise(generator, np.exp(-2 * (math.pi * width * _frequencies()) ** 2))


def _filtered_noise(generator: Generator, gains: Floats) -> Floats:
    real, imaginary = generator.standard_normal((2, *gains.shape), np.float32)
    spectrum = gains * (real + 1j * imaginary)
    spectrum[0, 0, 0] = 0
    noise = scipy.fft.irfftn(spectrum, _SHAPE)
    return np.asarray(noise / noise.std(), np.float32)


def _frequencies() -> Floats:
    """Return the length of each frequency of a real transform, in cycles per voxel."""
    whole, half = np.fft.fftfreq(SIDE) ** 2, np.fft.rfftfreq(SIDE) ** 2
    return np.asarray(np.sqrt(whole[:, None, None] + whole[:, None] + half), np.float32)
