"""What the rest of the package needs from a modality's physics.

Block i's linear model is split as A_i = B_i·T. The basis T is the same for every block (for IDT,
each slice's Fourier transform), so it is applied once an iteration, not once a block. Operators
are the B_i: they map coefficients to frames. All tensors are float32.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

Window = tuple[slice, slice]
"""A range of rows and a range of columns."""


@dataclass(frozen=True)
class Grid:
    """Where a volume's voxels lie. Triples are (z, y, x)."""

    channels: tuple[str, ...]
    voxel_um: tuple[float, float, float]
    origin_um: tuple[float, float, float]
    """The centre of the first voxel."""
    calibrated: bool = True
    """False if the pixel's size is unknown. Lengths are then in pixels, not in micrometres."""

    @property
    def unit(self) -> str:
        return "µm" if self.calibrated else "px"

    def place(self, axis: int, index: int) -> str:
        """Say where the voxels with this index lie along an axis, such as '1.5 µm'."""
        return f"{round(self.origin_um[axis] + index * self.voxel_um[axis], 6):.5g} {self.unit}"

    @staticmethod
    def around_axis(
        channels: tuple[str, ...], pixel_um: float | None, side: int, first_row: int, binning: int
    ) -> "Grid":
        """Return that of a rotating sample. The axis is at y = x = 0, and row 0 at z = 0."""
        pixel = pixel_um or 1.0
        voxel = binning * pixel
        corner = -(side - 1) / 2 * voxel
        origin = (first_row + (binning - 1) / 2) * pixel, corner, corner
        return Grid(channels, (voxel, voxel, voxel), origin, calibrated=pixel_um is not None)


class Basis(Protocol):
    """A transform T with orthonormal rows, which keeps all that the frames can see of a volume."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the coefficients."""

    def analyse(self, volume: Tensor) -> Tensor:
        """Return T·volume."""

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """Return Tᵀ·coefficients, as a new tensor."""


@dataclass(frozen=True)
class Voxels:
    """The `Basis` that changes nothing."""

    shape: tuple[int, ...]

    def analyse(self, volume: Tensor) -> Tensor:
        return volume.contiguous()

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return coefficients.clone()


class Operator(Protocol):
    """One block's physics, B. Frames are (frame, row, column), margins included.

    Methods that lead back to coefficients add their result to `total`, because that result is as
    large as the volume and is only ever wanted as part of a sum over blocks.
    """

    @property
    def window(self) -> Window:
        """The part of each frame that the camera sees."""

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        """The shape of what `forward` returns."""

    def forward(self, x: Tensor) -> Tensor:
        """Return B·x, as a new tensor."""

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        """Add Bᵀ·frames to `total`."""


@runtime_checkable
class Proximal(Protocol):
    """Finds the z that minimises ‖z − v‖² + γ‖B·z − frames‖². An operator may be one itself."""

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        """Add z − v to `total`."""

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return B·z as a new tensor, and add z − v to `total` if there is one."""


@runtime_checkable
class Preconditioned(Protocol):
    """An operator that has no closed form for its proximal map, but comes near one."""

    @property
    def usual_gain(self) -> float:
        """Roughly the diagonal of B·Bᵀ."""

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Return about (I + γBBᵀ)⁻¹·frames as a new tensor, by a positive definite matrix."""


class Comparison(NamedTuple):
    """What a non-linear operator predicts at a volume, against the frames. NaN stays NaN."""

    residual: Tensor
    """What the loss is taken of. For a weak sample it is the misfit."""
    misfit: Tensor
    """The predicted frames minus the measured ones."""
    add_adjoint: Callable[[Tensor, Tensor], None]
    """add_adjoint(frames, total) adds Jᵀ·frames for the residual's Jacobian J. It works once."""


class Nonlinear(Protocol):
    """One block's physics, where that is not linear. Frames have no margins."""

    @property
    def small_change(self) -> float:
        """One of every voxel, over which the prediction is close to linear."""

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        """Predict the frames at x, which must not change while the result is in use."""

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Return about (I + γJJᵀ)⁻¹·frames as a new tensor, for any J that is likely."""


class Inverse(Protocol):
    """A direct solution that is a sum over blocks. It is small, and is sent to every worker."""

    @property
    def truncated(self) -> bool:
        """Whether the sample may reach beyond the grid."""

    @property
    def resolution(self) -> float:
        """The width of the finest detail in voxels, and at least 1."""

    @property
    def oversampling(self) -> float:
        """How many pixels of a frame such a detail covers."""

    def add_share(self, operator: Operator, frames: Tensor, total: Tensor) -> None:
        """Add one block's part to `total`. NaN marks a pixel that was not observed."""

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        """Return the part of the frames, less the solution's, that comes from beyond the grid."""


class NormalEquations(Protocol):
    """The normal equations of some frames' model A, as if all their pixels were observed."""

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        """Return the volume (I + γAᵀA)⁻¹·right, as a new tensor."""

    def product(self, x: Tensor) -> Tensor:
        """Return the volume AᵀA·x, as a new tensor."""


class Model(Protocol):
    """The physics of a whole scan. It is small, and is sent to every worker."""

    @property
    def grid(self) -> Grid:
        """The grid of the finished volume."""

    @property
    def volume_shape(self) -> tuple[int, int, int, int]:
        """The shape (c, z, y, x) of the volume that is solved for, margins included."""

    @property
    def finished_size(self) -> tuple[int, int]:
        """The size (y, x) without margins."""

    @property
    def basis(self) -> Basis:
        """The transform that all blocks share."""

    @property
    def frame_pixels(self) -> int:
        """The size of a frame with its margins."""

    @property
    def work(self) -> int:
        """A number that the time of a solve is roughly proportional to."""

    @property
    def reach(self) -> int:
        """How many pixels to the side a voxel still shows in the frames."""

    def operator(self, frames: Sequence[int], device: torch.device) -> Operator | Nonlinear:
        """Return the operator of the frames with these indices."""

    def normal_equations(self, frames: Sequence[int]) -> NormalEquations | None:
        """Return those of these frames together, if they have a closed form."""

    def inverse(self, frames: Sequence[int]) -> Inverse | None:
        """Return the direct solution from these frames, if the model has one of its own."""

    def voxel_gain(self, frames: Sequence[int]) -> float:
        """Estimate ‖A·e‖ over these frames, for a unit voxel e: the gain of noise in Aᵀy."""

    def spread(self, frames: Sequence[int]) -> list[int]:
        """Order frames so that every n-th of them covers the directions of view evenly."""

    def finish(self, volume: Tensor) -> Tensor:
        """Return the volume as the user gets it, on `grid`."""

    def caution(self, finished: Tensor) -> str | None:
        """Return a warning if this volume is beyond what the model holds for."""
