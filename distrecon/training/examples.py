"""The clean pictures of a training run, and the random patches that are drawn from them."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.io.images import Image
from distrecon.numerics.arrays import Floats

_MOST_PIXELS = 2**28  # a gigabyte; training never sees more
_HOLD_OUT = 25
_EXTREME = 0.001  # share of the pixels at each end of a picture's range


@dataclass(frozen=True)
class Examples:
    """Pictures (y, x), scaled so that each image's range is 1."""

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


def collect_examples(images: Iterable[Image], side: int, notes: Notes) -> Examples:
    """Take every slice of every channel as a picture, or an even sample if there are too many."""
    pictures: list[Floats] = []
    unfit, seen, pixels, every = [], 0, 0, 1
    for image in images:
        usable = [p for channel in image.values for p in _scaled_pictures(channel, side)]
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
    reason = f"blank, not finite, or smaller than {side} × {side} pixels"
    if not pictures:
        raise InputError(f"{listing(unfit)}: each is {reason}. Training needs other images.")
    if unfit:
        notes.add(f"Passed over what is {reason}: {listing(unfit)}.")
    if every > 1:
        notes.add(f"To save memory, training uses one picture in {every}.")
    held_out = pictures[_HOLD_OUT - 1 :: _HOLD_OUT]
    del pictures[_HOLD_OUT - 1 :: _HOLD_OUT]
    return Examples(pictures, held_out)


def _scaled_pictures(channel: Floats, side: int) -> list[Floats]:
    slices = [z for z in channel if np.isfinite(z).all() and z.min() < z.max()]
    if not slices or min(channel.shape[1:]) < side:
        return []
    ends = np.array([np.quantile(z, [_EXTREME, 1 - _EXTREME]) for z in slices])
    low, high = ends.min(), ends.max()
    if low == high:  # a few bright points
        low, high = min(z.min() for z in slices), max(z.max() for z in slices)
    return [np.ascontiguousarray((z - low) / (high - low), np.float32) for z in slices]
