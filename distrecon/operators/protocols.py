"""What the rest of the package needs from a forward model.

Block i's linear model is split as A_i = B_i·T. The basis T is the same for every block (for IDT,
each slice's Fourier transform), so it is applied once an iteration, not once a block. Operators
are the B_i: they map coefficients to frames. All tensors are float32.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from distrecon.feedback import Doubt
from distrecon.numerics import arrays
from distrecon.numerics.communicator import SINGLE_PROCESS, Communicator
from distrecon.numerics.sharding import ROWS, SLICES, Sharding, Shardings
from distrecon.operators.factors import Factors
from distrecon.operators.grid import Grid

Window = tuple[slice, slice]
"""A range of rows and a range of columns."""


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


class Margins(NamedTuple):
    """Where the camera's view lies in a whole frame with its margins."""

    sides: tuple[int, ...]
    visible: tuple[range, ...]
    rows: range
    """The rows of that frame which this worker holds."""


class Operator(ABC):
    """The linear map B from coefficients to one block's frames (frame, row, column), with margins.

    Methods that lead back to coefficients add their result to `total`, because that result is as
    large as the volume and is only ever wanted as part of a sum over blocks.
    """

    copies: ClassVar[int] = 1
    """How often a coefficient counts at most in the volume's norm: twice on half of a spectrum."""

    @property
    @abstractmethod
    def frames_shape(self) -> tuple[int, int, int]:
        """The shape of what `forward` returns."""

    @property
    def visible(self) -> Window:
        """The part of each frame that the camera sees. The rest is margin."""
        return slice(0, self.frames_shape[1]), slice(0, self.frames_shape[2])

    @property
    def margins(self) -> Margins:
        """The margins of whole frames. On a shard, the other properties are of its own rows."""
        sides = self.frames_shape[1:]
        visible = tuple(range(span.start, span.stop) for span in self.visible)
        return Margins(sides, visible, range(sides[0]))

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return B·x, as a new tensor."""

    @abstractmethod
    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        """Add Bᵀ·frames to `total`."""

    @property
    def closed_form(self) -> "ClosedFormOperator | None":
        """This operator, if its proximal map has a closed form."""
        return None

    @property
    def preconditioner(self) -> "PreconditionedOperator | None":
        """This operator, if it can approximate the inverse of I + γBBᵀ."""
        return None


class ClosedFormOperator(Operator):
    """An operator that finds the z which minimises ‖z − v‖² + γ‖B·z − frames‖² exactly."""

    @property
    def closed_form(self) -> Self:
        return self

    @abstractmethod
    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        """Return B·z as a new tensor, and add z − v to `total` if there is one."""

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        """Add z − v to `total`. A subclass may save the cost of B·z."""
        self.fit(v, frames, gamma, total)

    def shrunk(self, frames: Tensor, gamma: float, basis: Basis) -> Tensor:
        """Return (I + γBBᵀ)⁻¹·frames, as a new tensor."""
        return frames - self.fit(arrays.zeros(basis.shape, frames.device), frames, gamma, None)

    def shrunk_visible(self, frames: Tensor, gamma: float, basis: Basis) -> Tensor:
        """Return the same for the visible part of frames whose margins are zero."""
        whole = arrays.zeros(self.frames_shape, frames.device)
        whole[..., *self.visible] = frames
        return self.shrunk(whole, gamma, basis)[..., *self.visible]


class PreconditionedOperator(Operator):
    """An operator that has no closed form for its proximal map, but a good approximation."""

    @property
    def preconditioner(self) -> Self:
        return self

    @property
    @abstractmethod
    def usual_gain(self) -> float:
        """Roughly the diagonal of B·Bᵀ."""

    @abstractmethod
    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Return about (I + γBBᵀ)⁻¹·frames as a new tensor, by a positive definite matrix."""


class Comparison(NamedTuple):
    """What a non-linear operator predicts at a volume, against the frames. NaN stays NaN."""

    residual: Tensor
    """The quantity that the loss is applied to. For a weak sample it equals the misfit."""
    misfit: Tensor
    """The predicted frames minus the measured ones."""
    add_adjoint: Callable[[Tensor, Tensor], None]
    """add_adjoint(frames, total) adds Jᵀ·frames for the residual's Jacobian J. It works once."""


class Prediction(NamedTuple):
    """The frames that a non-linear operator predicts at a volume."""

    frames: Tensor
    add_adjoint: Callable[[Tensor, Tensor], None]
    """add_adjoint(frames, total) adds Jᵀ·frames for the frames' Jacobian J. It works once."""


class NonlinearOperator(Protocol):
    """One block's forward model, where that is not linear.

    Frames have no margins, and those of an empty volume are zero.
    """

    @property
    def small_change(self) -> float:
        """A change of every voxel that is small enough for the prediction to be linear in it."""

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        """Predict the frames at x, which must not change while the result is in use."""

    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Return about (I + γJJᵀ)⁻¹·frames as a new tensor, for any J that is likely."""


class PredictingOperator(NonlinearOperator, Protocol):
    """The non-linear operator of a scan's model, which `distrecon.operator` also hands to users."""

    def predict(self, x: Tensor) -> Prediction:
        """Return the frames at x, in the form in which they are measured."""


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
        """The number of a frame's pixels that the finest detail covers."""

    def add_share(self, operator: Any, frames: Tensor, total: Tensor) -> None:
        """Add the part of one block, given its operator, to `total`. NaN marks a bad pixel."""

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        """Return the part of a direct solution's misfit that comes from beyond the grid."""


class NormalEquations(Protocol):
    """The normal equations of some frames' model A, as if all their pixels were observed."""

    def solve(self, right: Tensor, gamma: float) -> Tensor:
        """Return the volume (I + γAᵀA)⁻¹·right, as a new tensor."""

    def product(self, x: Tensor) -> Tensor:
        """Return the volume AᵀA·x, as a new tensor."""


class Traffic(NamedTuple):
    """The bytes that all shards of a model send to each other."""

    volume: float = 0.0
    """For one transform of a volume to or from the basis."""
    frame: float = 0.0
    """For one frame, in one pass through the operator or its adjoint."""


class Model(ABC):
    """The forward model of all frames of one region. It is small, and is sent to every worker.

    A model that can be sharded is a dataclass with the field `communicator`. Its shapes stay those
    of the whole, but its basis, operators and methods then take and return this worker's shard.
    """

    communicator: Communicator = SINGLE_PROCESS
    is_one_block: ClassVar[bool] = False
    """Whether a block costs about as much as all frames do, so that by default they form one."""

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The grid of the finished volume."""

    @property
    @abstractmethod
    def volume_shape(self) -> tuple[int, int, int, int]:
        """The shape (c, z, y, x) of the volume that is solved for, margins included."""

    @property
    @abstractmethod
    def frame_pixels(self) -> int:
        """The number of values in one frame with its margins."""

    @abstractmethod
    def operator(self, frames: Sequence[int], device: torch.device) -> Operator | NonlinearOperator:
        """Return the operator of the frames with these indices."""

    @abstractmethod
    def voxel_gain(self, frames: Sequence[int]) -> float:
        """Estimate ‖A·e‖ over these frames, for a unit voxel e: the gain of noise in Aᵀy."""

    @property
    def finished_box(self) -> tuple[slice, slice, slice]:
        """Where the finished volume lies along (z, y, x), within the one that is solved for."""
        z, y, x = (slice(0, side) for side in self.volume_shape[1:])
        return z, y, x

    @property
    def finished_shape(self) -> tuple[int, ...]:
        """The shape (c, z, y, x) of the volume without its margins."""
        return self.volume_shape[0], *(side.stop - side.start for side in self.finished_box)

    @property
    def finished_size(self) -> tuple[int, int]:
        """The size (y, x) of a slice without its margins."""
        rows, columns = self.finished_shape[2:]
        return rows, columns

    @property
    def finished_sharding(self) -> Sharding:
        """How the workers share what `finish` returns."""
        volume = self.shardings(self.communicator.size).volume
        return volume.within(self.finished_box[volume.axis])

    @property
    def unit(self) -> float:
        """The value that the solver holds for a 1 in the finished volume."""
        return 1.0

    @property
    def basis(self) -> Basis:
        """The transform that all blocks share."""
        return Voxels(self.shard_shape)

    @property
    def work(self) -> int:
        """A number that the time of a solve is roughly proportional to."""
        return math.prod(self.volume_shape)

    @property
    def block_work(self) -> int:
        """The same for one block. By default the last axis of the coefficients costs nothing."""
        return math.prod(self.basis.shape[:-1])

    def working_bytes(self, threads: int) -> int:
        """Return what the operators hold besides arrays of the volume's and the frames' size."""
        return 0

    def optional_bytes(self, block_frames: int) -> int:
        """Return the memory with which the operator of so many frames could work faster."""
        return 0

    def with_optional_memory(self) -> Self:
        """Return the model whose operators take that memory."""
        return self

    def for_first_passes(self, frames: Sequence[int]) -> "Model | None":
        """Return a model on this grid, or this one, if quick passes should improve the start."""
        return None

    @property
    def reach(self) -> int:
        """How many pixels beyond its own region a voxel still shows in the frames."""
        return 0

    @property
    def most_shards(self) -> int:
        """How many shards the volume can be cut into. It is 0 if the model cannot be sharded."""
        return 0

    def shardings(self, workers: int) -> Shardings:
        """Return how so many workers share the arrays. By default each row sees its own slice."""
        slices, rows = (
            Sharding.even(axis, self.volume_shape[1], workers) for axis in (SLICES, ROWS)
        )
        return Shardings(slices, rows, rows, slices)

    def traffic(self, workers: int) -> Traffic:
        """Estimate what so many shards send to each other for the data term."""
        return Traffic()

    def for_finished_volume(self) -> Self:
        """Return the model without such margins as only a solver needs."""
        return self

    def on_shard(self, communicator: Communicator) -> Self:
        """Return the model for one of the workers that share the volume."""
        return replace(self, communicator=communicator)  # type: ignore[type-var]

    @property
    def shard_shape(self) -> tuple[int, ...]:
        """The shape of the part of the volume that this process holds."""
        volume = self.shardings(self.communicator.size).volume
        return volume.shape(self.volume_shape, self.communicator.rank)

    def normal_equations(self, frames: Sequence[int]) -> NormalEquations | None:
        """Return the normal equations of these frames together, if they have a closed form."""
        return None

    def inverse(self, frames: Sequence[int]) -> Inverse | None:
        """Return the direct solution from these frames, if the model has one of its own."""
        return None

    def factors(self, frames: Sequence[int]) -> Factors:
        """Return the factors on the solvers' defaults that suit what these frames leave unseen."""
        return Factors()

    def start_epochs(self, frames: Sequence[int]) -> int:
        """Return for how long a warm start is improved, with no prior and no value below zero.

        That takes streaks out of empty space far sooner than a weak prior does.
        """
        return 0

    def enough_fall(self, frames: Sequence[int]) -> float:
        """Return by what factor the default solver's changes need only fall from the first.

        That one takes the noise out of the direct solution. With infinity, the tolerance decides.
        """
        return math.inf

    def by_direction(self, frames: Sequence[int]) -> list[int]:
        """Order frames so that every n-th of them covers the directions of view evenly."""
        return list(frames)

    def constrain(self, volume: Tensor) -> Tensor:
        """Raise all that lies below the medium or the air, in place, and return the volume."""
        return volume.clamp_(min=0)

    def finish(self, volume: Tensor) -> Tensor:
        """Return the volume as the user gets it: on `grid`, and as a new tensor on the CPU."""
        return volume.cpu().clone(memory_format=torch.contiguous_format)

    def caution(self, finished: Tensor) -> str | None:
        """Return a warning if this volume is beyond what the model holds for."""
        return None

    def doubt(self, finished: Tensor) -> Doubt | None:
        """Return a doubt if this volume itself shows that the scan was misread."""
        return None
