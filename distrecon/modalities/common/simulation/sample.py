"""A user's volume as the sample of a simulated scan. Its voxels are cubes of one pixel."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy.ndimage
from pydantic import BeforeValidator, model_validator

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.io.images import read_image
from distrecon.numerics.arrays import Floats
from distrecon.validation import Record

_CYLINDER = 0.88  # of the detector's width; the import must find air on both sides
_LEAST_SIZE = 16


def _as_text(location: object) -> object:
    return os.fspath(location) if isinstance(location, os.PathLike) else location


class SampleOptions(Record):
    """The options of a simulator that can take a volume in place of its own shapes."""

    shape_options: ClassVar[tuple[str, ...]] = ()
    """The options that describe the simulator's own shapes."""

    sample: Annotated[str | None, BeforeValidator(_as_text)] = None
    """A volume (z, y, x) to scan. It gives the defaults of `size` and `slices`."""

    @classmethod
    def sizes_for(cls, shape: Sequence[int]) -> dict[str, int]:
        """Return the `size` and `slices` that hold a sample of this shape."""
        return {"size": 2 * math.ceil(max(shape[1:]) / _CYLINDER / 2), "slices": shape[0]}

    @model_validator(mode="before")
    @classmethod
    def _default_to_the_samples_size(cls, values: Any) -> Any:
        sample = _as_text(values.get("sample")) if isinstance(values, Mapping) else None
        if not isinstance(sample, str):
            return values
        for name in cls.shape_options:
            if name in values:
                raise ValueError(f"{name} is for the built-in sample; drop it, or drop sample")
        try:
            sizes = cls.sizes_for(_read(sample).shape)
        except InputError as error:
            raise ValueError(str(error).removesuffix(".")) from None
        return {**sizes, "size": max(sizes["size"], _LEAST_SIZE), **values}

    def read_sample(self, shape: Sequence[int]) -> Floats:
        """Return the sample's middle in this shape, padded with medium if need be.

        The sample's least value counts as the medium and becomes 0, and its greatest becomes 1.
        """
        values = _read(str(self.sample))
        values = (values - values.min()) / np.ptp(values)
        spare = np.subtract(shape, values.shape)
        values = np.pad(values, [(max(n // 2, 0), max(n - n // 2, 0)) for n in spare])
        starts = np.subtract(values.shape, shape) // 2
        return _not_empty(values[tuple(map(slice, starts, starts + shape))])


def _read(location: str) -> Floats:
    channels = read_image(stores.normalise(location)).values
    if not np.isfinite(values := channels[0]).all():
        raise InputError(f"{location}: some values are NaN or infinite. Replace those.")
    if values.min() == values.max():
        raise InputError(f"{location}: this is blank. Give another sample.")
    return np.asarray(values)


def _not_empty(values: Floats) -> Floats:
    if not values.any():
        raise InputError("None of the sample lies in the view. Raise --size or --slices.")
    return values


def within_cylinder(values: Floats) -> Floats:
    """Return a volume (z, y, x) without the corners that would leave the view as it turns."""
    side = values.shape[-1]
    places = np.arange(side, dtype=np.float32) - (side - 1) / 2
    inside = (_CYLINDER * side / 2 - np.hypot(places[:, None], places)).clip(0, 1)
    return _not_empty(values * inside)


def refined(values: Floats) -> Floats:
    """Return a volume on a grid that is twice as fine in y and x, as (y, x, z).

    It is a cubic spline, corrected so that the four parts of each voxel have that voxel's mean.
    """
    rows, columns = values.shape[1:]
    fine = np.empty((2 * rows, 2 * columns, len(values)), np.float32)
    for z, plane in enumerate(values):
        parts = scipy.ndimage.zoom(plane, 2, mode="nearest", grid_mode=True)
        lacking = plane - parts.reshape(rows, 2, columns, 2).mean((1, 3))
        fine[..., z] = parts + lacking.repeat(2, 0).repeat(2, 1)
    return fine
