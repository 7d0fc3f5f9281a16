"""A volume that the user gives as the start, and how it is laid on each region's grid."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.io.checkpoints import CheckpointStore
from distrecon.io.read_errors import reading
from distrecon.io.stack import as_array
from distrecon.io.volume import Planes, open_volume
from distrecon.numerics.arrays import Floats
from distrecon.numerics.sharding import as_slice, overlap, shifted
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model
from distrecon.planning.plan import Plan
from distrecon.planning.stored_start import StoredStart
from distrecon.results import Estimate, Reconstruction, Volume


class StartInMemory(NamedTuple):
    """A `Start` that travels with the plan."""

    values: Floats

    def read(self, model: Model) -> Tensor:
        return torch.tensor(self.values).reshape(model.volume_shape)


@dataclass(frozen=True)
class GivenStart:
    """A finished volume. One with a grid is placed by its coordinates, and may have any extent."""

    planes: Planes
    grid: Grid | None = None

    @classmethod
    def open(cls, given: Any) -> Self:
        """Take the path of a volume, a result, or an array."""
        if isinstance(given, str | os.PathLike):
            stored = open_volume(stores.normalise(os.fspath(given)))
            return cls(stored, stored.grid)
        given = given.volume if isinstance(given, Reconstruction) else given
        if not isinstance(given, Volume):
            return cls(start_values(given))
        grid = Grid(given.channels, given.voxel_um, given.origin_um, given.calibrated)
        return cls(start_values(given.values), grid)

    def check(self, plan: Plan, is_final: bool) -> None:
        """Refuse a start that does not fit. Until the plan `is_final`, its grid may still widen."""
        own, shape = plan.model.grid, self.planes.shape
        if self.grid is None:
            known = 4 if is_final else 2
            if len(shape) != 4 or shape[:known] != plan.shape[:known]:
                raise InputError(
                    f"initial has the shape {shape}, and the volume has {plan.shape}, as "
                    "(c, z, y, x). Give an array of that shape."
                )
        elif self.grid.channels != own.channels or not np.allclose(
            self.grid.voxel_um, own.voxel_um, rtol=1e-3, atol=0
        ):
            raise InputError(
                f"initial has {_described(self.grid)}, and the volume has {_described(own)}. Give "
                "a volume of the same kind, made with the same --bin."
            )
        elif not all(
            overlap(range(first, first + size), range(side))
            for first, size, side in zip(
                _offset(own, self.grid), plan.shape[1:], shape[1:], strict=True
            )
        ):
            raise InputError(
                "initial lies wholly outside the volume. Check its --crop and this one."
            )

    def stored(self, plan: Plan, store: CheckpointStore) -> Plan:
        """Return the plan with each region's part of the start, written a slice at a time."""
        regions = []
        for number, region in enumerate(plan.regions):
            offset = _offset(region.model.grid, self.grid or plan.model.grid)
            depths = range(region.model.volume_shape[1])
            slices = (self._slice(region.model, offset, z) for z in depths)
            regions.append(region._replace(initial=StoredStart.written(slices, store, number)))
        return replace(plan, regions=tuple(regions))

    def _slice(self, model: Model, offset: list[int], z: int) -> Floats:
        """Return one slice of the solver's volume. It is zero where the start has no voxel."""
        channels, _, *sides = model.volume_shape
        values = np.zeros((channels, 1, *sides), np.float32)
        first = [at - box.start for at, box in zip(offset, model.finished_box, strict=True)]
        spans = [
            overlap(range(start, start + side), range(size))
            for start, side, size in zip(first[1:], sides, self.planes.shape[2:], strict=True)
        ]
        if all(spans) and 0 <= z + first[0] < self.planes.shape[1]:
            rows, columns = (
                as_slice(shifted(s, -at)) for s, at in zip(spans, first[1:], strict=True)
            )
            for channel in range(channels):
                plane = self.planes[channel, z + first[0]]
                values[channel, 0, rows, columns] = model.unit * plane[*map(as_slice, spans)]
        return values


def with_start_in_memory(plan: Plan) -> Plan:
    """Return the plan with its settings' `initial`, if any, whose shape has been checked."""
    if plan.settings.initial is None:
        return plan
    values = start_values(plan.settings.initial)
    region = plan.region._replace(initial=StartInMemory(values))
    return replace(plan, regions=(region,), settings=plan.settings.without_arrays())


def start_values(given: Any) -> Floats:
    """Return an array, a tensor or an `Estimate` as float32, or refuse it."""
    with reading("initial"):
        values = as_array(given.values if isinstance(given, Estimate) else given)
    if values.dtype.kind not in "buif" or not np.isfinite(values).all():
        raise InputError(
            f"initial holds {values.dtype} in the shape {values.shape}. Give real and finite "
            "numbers."
        )
    return values.astype(np.float32, copy=False)


def _offset(inner: Grid, outer: Grid) -> list[int]:
    """Return the voxel of the outer grid that is nearest to the first of the inner one."""
    steps = np.subtract(inner.origin_um, outer.origin_um) / outer.voxel_um
    return [round(step) for step in steps.tolist()]


def _described(grid: Grid) -> str:
    voxel = " × ".join(f"{side:g}" for side in grid.voxel_um)
    return f"{' and '.join(grid.channels)} in voxels of {voxel} {grid.unit}"
