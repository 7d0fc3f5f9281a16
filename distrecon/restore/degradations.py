"""Check a mask or a blur kernel against the image that it has degraded."""

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.images import Image
from distrecon.numerics.arrays import Floats

_REACH = 4  # deviations of a Gaussian
_LEAST_SUM = 1e-3  # of the sum of a kernel's sizes


def known_pixels(mask: Image, image: Image, notes: Notes) -> NDArray[np.bool_]:
    """Return where the image (c, z, y, x) is known. One picture may mask all its planes."""
    values, shape = mask.values, image.values.shape
    if not np.isfinite(values).all():
        raise InputError(f"{mask.name}: this mask holds NaN or infinity. Use 0 and 1 (known).")
    known = values != 0
    if mask.colour and not image.colour:
        known = known.any(axis=0, keepdims=True)
    spans = zip(known.shape[:2], shape, strict=False)
    if known.shape[2:] != shape[2:] or any(own not in (1, size) for own, size in spans):
        raise InputError(
            f"{mask.name}: this mask is {_size(mask)}, and {image.name} is {_size(image)}. Give a "
            "mask of the image's size."
        )
    if not known.any(axis=(1, 2, 3)).all():
        where = " of one channel" if known.any() else ""
        raise InputError(
            f"{mask.name}: this mask marks no pixel{where} as known. Make it non-zero (white) "
            "where the image is known, and zero (black) where it is to be filled in."
        )
    if known.all():
        notes.add(f"{mask.name} has no zero, so it marks every pixel as known.")
    elif values[values != 0].min() < values.max():
        notes.add(f"{mask.name} has several levels. All pixels but those at zero count as known.")
    return np.broadcast_to(known, shape)


def given_kernel(kernel: Image, image: Image, notes: Notes) -> Floats:
    """Return the kernel (z, y, x), scaled so that it sums to 1."""
    values = kernel.values[0].astype(np.float64)
    if not np.isfinite(kernel.values).all():
        raise InputError(f"{kernel.name}: this kernel holds NaN or infinity. Check the file.")
    if (kernel.values != kernel.values[0]).any():
        raise InputError(f"{kernel.name}: this kernel's channels differ. Give a grey one.")
    if np.greater(values.shape, image.values.shape[1:]).any():
        raise InputError(
            f"{kernel.name}: this kernel is {_size(kernel)}, which does not fit in {image.name}, "
            f"of {_size(image)}. Crop it around its centre."
        )
    if not abs(total := values.sum()) > _LEAST_SUM * np.abs(values).sum():
        raise InputError(
            f"{kernel.name}: this kernel sums to zero, so it is no blur, and the image would not "
            "show its own brightness. Give the point spread function: the image of one point."
        )
    if abs(total - 1) > 0.01:
        notes.add(f"{kernel.name} was scaled to sum to 1, which keeps the image's brightness.")
    return (values / total).astype(np.float32)  # type: ignore[no-any-return]


def gaussian_kernel(sigma: float, image: Image) -> Floats:
    """Return the kernel (1, y, x) of a Gaussian blur within each slice."""
    if sigma > (most := max(image.values.shape[2:]) / _REACH):
        raise InputError(
            f"--blur-sigma {sigma:g} would blur {image.name}, of {_size(image)}, to nothing. It "
            f"counts pixels, and may be up to {most:g}."
        )
    radius = int(_REACH * sigma + 0.5)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    kernel = np.outer(*(bell if side > 1 else np.ones(1) for side in image.values.shape[2:]))
    return (kernel / kernel.sum()).astype(np.float32)[None]  # type: ignore[no-any-return]


def _size(image: Image) -> str:
    return " × ".join(map(str, image.shape))
