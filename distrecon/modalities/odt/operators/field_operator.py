"""What the multi-slice operators share: how they compare their fields with the frames."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.sweep import Layers, Sweep
from distrecon.operators.protocols import Basis, Comparison, Operator, Prediction


class FieldOperator(ABC):
    """The `NonlinearOperator` with the residual (u − u_measured)·exp(−i·the measured phase).

    That does not depend on how the phase was unwrapped.
    """

    small_change: float
    _basis: Basis
    _linear: Operator
    """Rytov's operator for the same frames, which acts on coefficients in `_basis`."""
    _sweep: Sweep
    _layers: Callable[[Tensor], Layers]

    @abstractmethod
    def precondition(self, frames: Tensor, gamma: float) -> Tensor:
        """Return about (I + γJJᵀ)⁻¹·frames as a new tensor."""

    def predict(self, x: Tensor) -> Prediction:
        """Return log u, whose phase takes its whole turns from Rytov's model."""
        linear = self._linear
        phase = linear.forward(self._basis.analyse(x))[1::2, *linear.visible]
        fields, exits = self._sweep.forward(layers := self._layers(x), x.device)

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            cotangents = torch.complex(gradient[::2], gradient[1::2]) / fields.conj()
            self._sweep.back(layers, exits, cotangents, total)

        logs = fields.log()
        logs.imag += math.tau * ((phase - logs.imag) / math.tau).round()
        return Prediction(_planes(logs), add_adjoint)

    def compare(self, x: Tensor, frames: Tensor) -> Comparison:
        measured = torch.complex(frames[::2], frames[1::2])
        unwind = torch.polar(torch.ones_like(measured.real), -measured.imag.nan_to_num())
        fields, exits = self._sweep.forward(layers := self._layers(x), x.device)
        fields *= unwind

        def add_adjoint(gradient: Tensor, total: Tensor) -> None:
            cotangents = torch.complex(gradient[::2], gradient[1::2]) * unwind.conj()
            self._sweep.back(layers, exits, cotangents, total)

        unseen = 0 * frames  # NaN in either part
        residual = _planes(fields - measured.real.exp()) + unseen
        return Comparison(residual, _planes(fields.log() - measured.real) + unseen, add_adjoint)


def _planes(fields: Tensor) -> Tensor:
    return torch.view_as_real(fields).movedim(-1, 1).flatten(0, 1)
