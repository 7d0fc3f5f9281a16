"""The clean pictures of a training run, and the random patches that are drawn from them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.images import Image
from distrecon.numerics.arrays import Floats
from distrecon.training.generated import generate_volumes

_MOST_PIXELS = 2**28  # a gigabyte; training never sees more
_HOLD_OUT = 25
_GENERATED_VOLUMES = 400
_VOLUME_SIDE = 96  # the least side of the parts that a large volume is cut into
_EXTREME = 0.001  # share of the pixels at each end of a picture's range
_BLANK, _MOST_DRAWS = 0.02, 100  # a box whose slices vary less than this is drawn again
_TIPPED_SHARE = 0.6  # the others keep their z, along which many samples are long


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
            is_tipped = min(volume.shape) >= side and generator.random() < _TIPPED_SHARE
            axes = generator.permutation(3) if is_tipped else (0, *1 + generator.permutation(2))
            mirrored = tuple(np.flatnonzero(generator.integers(2, size=3)).tolist())
            volume = np.flip(volume.transpose(axes), mirrored)
            sides = np.array([slices * min(binning, len(volume) // slices), side, side])
            corner = generator.integers(volume.shape - sides + 1)
            part = volume[tuple(map(slice, corner, corner + sides))]
            if (part := part.reshape(slices, -1, side, side).mean(1)).std((1, 2)).max() > _BLANK:
                break
        return np.asarray(part * np.float32(generator.choice([-1, 1])))


def _held_apart(pictures: list[Floats]) -> Examples:
    """Set every 25th picture or volume aside."""
    fitted = [each for number, each in enumerate(pictures, 1) if number % _HOLD_OUT]
    return Examples(fitted, pictures[_HOLD_OUT - 1 :: _HOLD_OUT])


def collect_examples(images: Iterable[Image], side: int, notes: Notes) -> Examples:
    """Take every slice of every channel as a picture, or an even sample if there are too many."""
    return _collect(images, _scaled_pictures, (1, side), notes)


def volume_examples(
    images: Iterable[Image] | None, shape: tuple[int, int], seed: int, notes: Notes
) -> Examples:
    """Take every channel as a volume, if it has so many slices of such a side. Cut large ones.

    Without images, the volumes are generated from the seed.
    """
    if images is None:
        return _held_apart(list(generate_volumes(_GENERATED_VOLUMES, seed)))
    return _collect(images, _scaled_parts, shape, notes)


def _collect(
    images: Iterable[Image],
    parts: Callable[[Floats], list[Floats]],
    least: tuple[int, int],
    notes: Notes,
) -> Examples:
    """Gather the parts of each channel that has at least so many slices of such a side."""
    pictures: list[Floats] = []
    unfit, seen, pixels, every = [], 0, 0, 1
    for image in images:
        fault = _size_fault(image.values.shape[1:], *least)
        usable = [] if fault else [part for channel in image.values for part in parts(channel)]
        if not usable:
            unfit.append(f"{image.name} {fault or _value_fault(image.values)}")
        for picture in usable:
            if seen % every == 0:
                pictures.append(picture)
                pixels += picture.size
            if pixels > _MOST_PIXELS:
                pictures, every = pictures[::2], 2 * every
                pixels = sum(picture.size for picture in pictures)
            seen += 1
    if not pictures:
        raise InputError(f"Nothing can be trained on: {listing(unfit)}. Mend that, or give others.")
    if unfit:
        notes.add(f"Passed over what cannot be trained on: {listing(unfit)}.")
    if every > 1:
        notes.add(f"To save memory, training uses one picture in {every}.")
    return _held_apart(pictures)


def _size_fault(shape: Sequence[int], slices: int, side: int) -> str | None:
    if min(shape[1:]) < side:
        return f"has {shape[1]} × {shape[2]} pixels and so is smaller than {side} × {side}"
    if shape[0] < slices:
        return f"has {counted(shape[0], 'slice')} where a 3D prior needs {slices}"
    return None


def _value_fault(values: Floats) -> str:
    count = int(np.count_nonzero(~np.isfinite(values)))
    return f"has {counted(count, 'NaN or infinite value')}" if count else "is blank"


def _scaled_pictures(channel: Floats) -> list[Floats]:
    if not (slices := list(filter(_is_usable, channel))):
        return []
    low, high = _range(slices)
    return [np.ascontiguousarray((z - low) / (high - low), np.float32) for z in slices]


def _scaled_parts(channel: Floats) -> list[Floats]:
    if not (slices := list(filter(_is_usable, channel))):
        return []
    low, high = _range(slices)
    pieces = [np.asarray((channel - low) / (high - low), np.float32)]
    for axis, size in enumerate(channel.shape):
        count = max(size // _VOLUME_SIDE, 1)
        pieces = [part for each in pieces for part in np.array_split(each, count, axis)]
    return [np.ascontiguousarray(each) for each in pieces if _is_usable(each)]


def _is_usable(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and values.min() < values.max())


def _range(slices: Sequence[Floats]) -> tuple[np.floating, np.floating]:
    ends = np.array([np.quantile(z, [_EXTREME, 1 - _EXTREME]) for z in slices])
    if ends.min() < ends.max():
        return ends.min(), ends.max()
    return min(z.min() for z in slices), max(z.max() for z in slices)  # a few bright points
