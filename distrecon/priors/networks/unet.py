"""A small U-Net, shaped for CPUs."""

from torch import Tensor, nn
from torch.nn import functional

_FINE, _COARSE = 32, 64
_COARSE_BLOCKS = 3


class UNet(nn.Module):
    """A `Network` that works at a half and a quarter of the resolution, where a layer costs little.

    It needs a seventh of DnCNN's arithmetic, and sees five times as far. Its first filters sum to
    zero, so that an offset does not matter.

    With `padded`, every layer pads with zeros and no halo is lost. Training on small patches needs
    that; away from the border, the result is the same.
    """

    halo = 36
    stride = 4

    def __init__(self, padded: bool = False) -> None:
        super().__init__()
        self.padded = padded
        self.stem = nn.Conv2d(1, _FINE, 6, stride=2)
        self.before = _Block(_FINE, padded)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, stride=2)
        self.coarse = nn.Sequential(*(_Block(_COARSE, padded) for _ in range(_COARSE_BLOCKS)))
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, stride=2)
        self.after = _Block(_FINE, padded)
        self.head = nn.Conv2d(_FINE, 4, 3, padding=int(padded))

    def forward(self, x: Tensor) -> Tensor:
        if self.padded:
            x = functional.pad(x, (2, 2, 2, 2), mode="reflect")
        filters = self.stem.weight.float()
        filters = filters - filters.mean((2, 3), keepdim=True)
        # In float32 whatever the precision, because the offset may dwarf the noise.
        fine = functional.conv2d(x, filters, self.stem.bias.float(), self.stem.stride)  # type: ignore[union-attr]
        fine = self.before(fine.to(self.stem.weight.dtype))
        fine = _add_centre(self.up(self.coarse(self.down(fine))), fine)
        return functional.pixel_shuffle(self.head(self.after(fine)), 2)


class _Block(nn.Module):
    def __init__(self, width: int, padded: bool) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=int(padded))
        self.second = nn.Conv2d(width, width, 3, padding=int(padded), bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return _add_centre(self.second(self.first(x).relu_()), x)


def _add_centre(total: Tensor, larger: Tensor) -> Tensor:
    rows, columns = total.shape[-2:]
    lost = (larger.shape[-1] - columns) // 2
    return total.add_(larger[..., lost : lost + rows, lost : lost + columns])
