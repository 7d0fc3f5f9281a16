"""The clean pictures of a training run, and the random patches that are drawn from them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.io.images import Image
from distrecon.numerics.arrays import Floats

_MOST_PIXELS = 2**28  # a gigabyte; training never sees more
_HOLD_OUT = 25
_VOLUME_SIDE = 96  # the least side of the parts that a large volume is cut into
_EXTREME = 0.001  # share of the pixels at each end of a picture's range
_BLANK, _MOST_DRAWS = 0.02, 100  # a box whose slices vary less than this is drawn again


@dataclass(frozen=True)
class Examples:
    """Pictures (y, x) or volumes (z, y, x), scaled so that each image's range is 1."""

    fitted: Sequence[Floats]
    held_out: Sequence[Floats]
    """Every 25th picture, which is not trained on and only scores the result."""

    def digest(self) -> str:
        """Return the SHA-256 of the fitted pictures."""
        digest = hashlib.sha256()
        for picture in self.fitted:
            digest.update(picture.data)
        return digest.hexdigest()

    def patches(
        self, generator: np.random.Generator, count: int, side: int
    ) -> Iterator[tuple[Floats, bool]]:
        """Yield patches that are turned and mirrored at random, and whether to negate each."""
        for index in generator.integers(len(self.fitted), size=count):
            picture = self.fitted[index]
            top, left = generator.integers(np.subtract(picture.shape, side - 1))
            turns, mirrored, negated = generator.integers([4, 2, 2])
            patch = np.rot90(picture[top : top + side, left : left + side], turns)
            yield patch.T if mirrored else patch, bool(negated)

    def box(self, generator: np.random.Generator, shape: tuple[int, int], binning: int) -> Floats:
        """Return a part of a volume that is turned, mirrored and negated at random.

        `shape` is its slices and its side. A slice is the mean of up to `binning` thinner ones.
        """
        slices, side = shape
        for _ in range(_MOST_DRAWS):
            volume = self.fitted[int(generator.integers(len(self.fitted)))]
            axes = generator.permutation(3) if min(volume.shape) >= side else (0, 1, 2)
            mirrored = tuple(np.flatnonzero(generator.integers(2, size=3)).tolist())
            volume = np.flip(volume.transpose(axes), mirrored)
            sides = np.array([slices * min(binning, len(volume) // slices), side, side])
            corner = generator.integers(volume.shape - sides + 1)
            part = volume[tuple(map(slice, corner, corner + sides))]
            if (part := part.reshape(slices, -1, side, side).mean(1)).std((1, 2)).max() > _BLANK:
                break
        return np.asarray(part * np.float32(generator.choice([-1, 1])))


def held_apart(pictures: list[Floats]) -> Examples:
    """Set every 25th picture or volume aside."""
    fitted = [each for number, each in enumerate(pictures, 1) if number % _HOLD_OUT]
    return Examples(fitted, pictures[_HOLD_OUT - 1 :: _HOLD_OUT])


def collect_examples(images: Iterable[Image], side: int, notes: Notes) -> Examples:
    """Take every slice of every channel as a picture, or an even sample if there are too many."""
    return _collect(images, lambda c: _scaled_pictures(c, side), f"{side} × {side} pixels", notes)


def collect_volumes(images: Iterable[Image], shape: tuple[int, int], notes: Notes) -> Examples:
    """Take every channel as a volume, if it has so many slices of such a side. Cut large ones."""
    slices, side = shape

    def parts(channel: Floats) -> list[Floats]:
        if len(usable := _scaled_pictures(channel, side)) < slices:
            return []
        pieces = [np.array(usable)]
        for axis, size in enumerate(pieces[0].shape):
            count = max(size // _VOLUME_SIDE, 1)
            pieces = [part for each in pieces for part in np.array_split(each, count, axis)]
        return [np.ascontiguousarray(each) for each in pieces if each.min() < each.max()]

    return _collect(images, parts, f"{slices} slices of {side} × {side} pixels", notes)


def _collect(
    images: Iterable[Image], parts: Callable[[Floats], list[Floats]], least: str, notes: Notes
) -> Examples:
    pictures: list[Floats] = []
    unfit, seen, pixels, every = [], 0, 0, 1
    for image in images:
        usable = [part for channel in image.values for part in parts(channel)]
        if not usable:
            unfit.append(image.name)
        for picture in usable:
            if seen % every == 0:
                pictures.append(picture)
                pixels += picture.size
            if pixels > _MOST_PIXELS:
                pictures, every = pictures[::2], 2 * every
                pixels = sum(picture.size for picture in pictures)
            seen += 1
    reason = f"blank, not finite, or smaller than {least}"
    if not pictures:
        raise InputError(f"{listing(unfit)}: each is {reason}. Training needs other images.")
    if unfit:
        notes.add(f"Passed over what is {reason}: {listing(unfit)}.")
    if every > 1:
        notes.add(f"To save memory, training uses one picture in {every}.")
    return held_apart(pictures)


def _scaled_pictures(channel: Floats, side: int) -> list[Floats]:
    slices = [z for z in channel if np.isfinite(z).all() and z.min() < z.max()]
    if not slices or min(channel.shape[1:]) < side:
        return []
    ends = np.array([np.quantile(z, [_EXTREME, 1 - _EXTREME]) for z in slices])
    low, high = ends.min(), ends.max()
    if low == high:  # a few bright points
        low, high = min(z.min() for z in slices), max(z.max() for z in slices)
    return [np.ascontiguousarray((z - low) / (high - low), np.float32) for z in slices]
