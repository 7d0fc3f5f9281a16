"""A whole multi-slice command with our fused FFT filter, and with the libraries' FFTs in its place.

The scan is the algae yardstick's crop, and the run is cut off after six iterations.
"""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import scipy.fft
import torch

from benchmarks.harness import Figure, race
from benchmarks.pictures import DATA, absent
from distrecon.cli import main
from distrecon.numerics.fourier_filter import FourierFilter

OPTIONS = "--model=multislice", "--max-na=0.215", "--crop=128:384,128:384", "--iterations=6"


class TorchFilter:
    """Takes one frame at a time, with the scale folded into the transfer function."""

    def __init__(self, transfer: torch.Tensor) -> None:
        self.transfer = transfer / transfer[0].numel()

    @functools.cached_property
    def reverse(self) -> torch.Tensor:
        """The adjoint's transfer function."""
        return self.transfer.conj().resolve_conj()

    def apply(self, fields: torch.Tensor, adjoint: bool = False) -> torch.Tensor:
        transfers = self.reverse if adjoint else self.transfer
        for frame, field in enumerate(fields):
            self.filter(field, transfers[frame % len(transfers)])
        return fields

    def filter(self, field: torch.Tensor, transfer: torch.Tensor) -> None:
        torch.fft.ifft2(torch.fft.fft2(field).mul_(transfer), norm="forward", out=field)


class ScipyFilter(TorchFilter):
    """Does the same with SciPy, which transforms a contiguous complex array in place."""

    def filter(self, field: torch.Tensor, transfer: torch.Tensor) -> None:
        spectrum = scipy.fft.fft2(field.numpy(), overwrite_x=True)
        spectrum *= transfer.numpy()
        scipy.fft.ifft2(spectrum, norm="forward", overwrite_x=True)


FILTERS = {"ours": FourierFilter, "torch.fft": TorchFilter, "scipy.fft": ScipyFilter}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("idt-algae"):
        return
    with tempfile.TemporaryDirectory() as folder:
        words = "reconstruct", DATA / "idt-algae", "-o", f"{folder}/v.zarr", "--overwrite", *OPTIONS
        lines = {name: [sys.executable, "-m", __name__, name, *words] for name in FILTERS}
        start = functools.partial(subprocess.run, check=True, capture_output=True)
        seconds = race({name: functools.partial(start, line) for name, line in lines.items()}, 3, 0)
    yield Figure("The command with our filter", ours := seconds.pop("ours"), "s")
    for name, theirs in seconds.items():
        yield Figure(f"  with {name} it takes", theirs / ours, "×", at_least=1.2)


if __name__ == "__main__":
    from distrecon.modalities.common.multislice import propagator

    propagator.FourierFilter = FILTERS[sys.argv.pop(1)]
    main()
