"""The denoiser of Sun et al., "Scalable Plug-and-Play ADMM with Convergence Guarantees"."""

import itertools

from torch import Tensor, nn
from torch.nn import functional

WIDTH, DEPTH = 64, 7

_BOX = 9


class DnCnn(nn.Module):
    """A `Network` of seven 3×3 convolutions with ReLUs between them (the paper's Supplement G.1).

    The local mean is removed first, so that an offset does not matter. That filter's response lies
    in 0..1, so the whole is non-expansive if each convolution's operator norm is at most 1.
    """

    halo = DEPTH + _BOX - 1
    stride = 1

    def __init__(self) -> None:
        super().__init__()
        widths = [1, *[WIDTH] * (DEPTH - 1), 1]
        self.layers = nn.ModuleList(nn.Conv2d(*pair, 3) for pair in itertools.pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        first, *others = self.layers
        features: Tensor = first(without_local_mean(x).to(next(first.parameters())))
        for layer in others:
            features = layer(features.relu_())
        return features


def without_local_mean(x: Tensor) -> Tensor:
    """Subtract a twice box-filtered copy from pictures (n, 1, y, x). Each edge loses 8 pixels."""
    mean = x
    for box in 2 * [(1, _BOX), (_BOX, 1)]:
        mean = functional.avg_pool2d(mean, box, stride=1)
    reach = _BOX - 1
    return x[..., reach:-reach, reach:-reach] - mean
