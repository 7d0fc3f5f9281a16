"""An input-convex network R of pictures of any size.

"A Primal-Dual Algorithm for Variational Image Reconstruction with Learned Convex Regularizers",
after Amos, Xu and Kolter, "Input Convex Neural Networks". Each layer computes

    z = h(V·x + W·z_before + b)  [+ z_before]

The last one's z is averaged over cells, and R(x) = Σ area·a·relu(W·mean + b) over the cells. With
W ≥ 0 and a ≥ 0, R is convex, because h is convex and never falls.

Pictures have the axes (n, slice, y, x): each is one slice of a volume, between those of its
neighbours that the filters V span. The layers z belong to that one slice.

Derivatives are kept per pixel, so the adjoint of a cell's mean just spreads a value over the cell.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from distrecon.priors.convex.architecture import Architecture

LEAK = 0.2


@dataclass(frozen=True)
class Layer:
    """The affine part of a layer. V mirrors the picture at its edges, and W pads with zeros."""

    filters: Tensor | None
    weights: Tensor | None
    bias: Tensor
    leak: float = LEAK
    """The negative slope of the activation h(t) = max(t, leak·t)."""
    is_residual: bool = False

    def __call__(self, x: Tensor, before: Tensor) -> Tensor:
        """Return V·x + W·before + b."""
        if self.weights is None:
            return self.filtered(x, self.bias.flatten())
        padding = self.weights.shape[-1] // 2
        mixed = functional.conv2d(before, self.weights, self.bias.flatten(), padding=padding)
        return mixed if self.filters is None else mixed.add_(self.filtered(x))

    def filtered(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        """Return V·x."""
        assert self.filters is not None
        rows, columns = (_mirrored(n, self.filters.shape[-1] // 2, x.device) for n in x.shape[2:])
        return functional.conv2d(x[:, :, rows][..., columns], self.filters, bias)

    def filters_adjoint(self, u: Tensor) -> Tensor:
        """Return Vᵀ·u."""
        assert self.filters is not None
        (height, width), (slices, side) = u.shape[2:], self.filters.shape[1:3]
        count = len(u) * slices
        rows, columns = (_mirrored(n, side // 2, u.device) for n in (height, width))
        taps = (self.filters.flatten(1).T @ u.flatten(2)).view(count, side, side, height, width)
        # Summed along one axis and then the other, which takes few and large operations.
        tall = u.new_zeros(count, side, len(rows), width)
        wide = u.new_zeros(count, 1, len(rows), len(columns))
        for shift, tap in enumerate(taps.unbind(1)):
            tall[:, :, shift : shift + height] += tap
        for shift, tap in enumerate(tall.split(1, dim=1)):
            wide[..., shift : shift + width] += tap
        folded = u.new_zeros(count, 1, height, len(columns)).index_add_(2, rows, wide)
        total = u.new_zeros(count, 1, height, width).index_add_(3, columns, folded)
        return total.view(-1, slices, height, width)

    def weights_adjoint(self, u: Tensor) -> Tensor:
        """Return Wᵀ·u."""
        assert self.weights is not None
        return functional.conv_transpose2d(u, self.weights, padding=self.weights.shape[-1] // 2)


class LayerValues(NamedTuple):
    """One layer's output z at a picture, and the derivatives of R there."""

    z: Tensor
    m: Tensor
    """The derivative ∂R/∂z, which is never negative."""
    u: Tensor
    """The derivative ∂R/∂t, for the argument t of the activation h."""


class ConvexNetwork:
    """The network R. It does not copy its tensors, so training can differentiate through it."""

    def __init__(self, architecture: Architecture, tensors: Mapping[str, Tensor]) -> None:
        self.pool, self.out = architecture.pool, tensors["weights_out"]
        self.filter_slices = architecture.filter_slices
        self.head = Layer(None, tensors["weights_head"], tensors["bias_head"], leak=0.0)
        self.layers = [
            Layer(
                tensors.get(f"filters_{i}"),
                tensors.get(f"weights_{i}"),
                tensors[f"bias_{i}"],
                is_residual=architecture.residual and i > 0,
            )
            for i in range(architecture.depth)
        ]

    def pictures(self, volumes: Tensor) -> Tensor:
        """Return the picture of each slice of volumes (n, z, y, x), which are mirrored along z."""
        return volumes[:, self._neighbours(volumes.shape[1], volumes.device)].flatten(0, 1)

    def pictures_adjoint(self, pictures: Tensor, slices: int) -> Tensor:
        """Apply the adjoint of `pictures`, for volumes of so many slices."""
        parts = pictures.reshape(-1, slices * self.filter_slices, *pictures.shape[2:])
        volumes = parts.new_zeros(len(parts), slices, *pictures.shape[2:])
        return volumes.index_add_(1, self._neighbours(slices, parts.device).flatten(), parts)

    def value(self, x: Tensor) -> Tensor:
        """Return R of each picture."""
        cells = (self._forward(x)[-1][1] * self.out).sum(1)
        high, wide = (
            (side - torch.arange(0, side, self.pool, device=x.device)).clamp(max=self.pool)
            for side in x.shape[2:]
        )
        return (cells * high[:, None] * wide).sum((1, 2))

    def subgradient(self, x: Tensor) -> Tensor:
        """Return a subgradient of R."""
        return self.filters_adjoint([values.u for values in self.layer_values(x)])

    def layer_values(self, x: Tensor) -> list[LayerValues]:
        """Return the output and the derivatives of each layer at x, and last those of the head."""
        *values, (t, z) = self._forward(x)
        result = [LayerValues(z, self.out, self.out * (t > 0))]
        m = self.spread(self.head.weights_adjoint(result[0].u), x.shape)
        for layer, (t, z) in zip(self.layers[::-1], values[::-1], strict=True):
            result.insert(0, LayerValues(z, m, m.where(t > 0, layer.leak * m)))
            if layer.weights is not None:
                m = layer.weights_adjoint(result[0].u) + (m if layer.is_residual else 0)
        return result

    def filters_adjoint(self, us: list[Tensor]) -> Tensor:
        """Return Σ Vᵀ·u over the layers."""
        pairs = zip(self.layers, us, strict=False)
        parts = (layer.filters_adjoint(u) for layer, u in pairs if layer.filters is not None)
        return functools.reduce(torch.add, parts)

    def pooled(self, z: Tensor) -> Tensor:
        """Return the mean in each cell. Those at the far edges may be smaller."""
        return functional.avg_pool2d(z, [min(self.pool, n) for n in z.shape[2:]], ceil_mode=True)

    def spread(self, cells: Tensor, shape: torch.Size) -> Tensor:
        """Give each pixel of pictures with this shape the value of its cell."""
        rows = cells.repeat_interleave(self.pool, 3)[..., : shape[3]]
        return rows.repeat_interleave(self.pool, 2)[:, :, : shape[2]]

    def _neighbours(self, slices: int, device: torch.device) -> Tensor:
        return _mirrored(slices, self.filter_slices // 2, device).unfold(0, self.filter_slices, 1)

    def _forward(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return t and z of the layers and of the head."""
        values, z = [], x
        for layer in self.layers:
            own = functional.leaky_relu(t := layer(x, z), layer.leak)
            values.append((t, z := own + z if layer.is_residual else own))
        return [*values, (t := self.head(x, self.pooled(z)), t.relu())]


def _mirrored(size: int, margin: int, device: torch.device) -> Tensor:
    places = torch.arange(-margin, size + margin, device=device) % (2 * size)
    return torch.minimum(places, 2 * size - 1 - places)
