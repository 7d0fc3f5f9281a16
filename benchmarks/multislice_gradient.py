"""A multi-slice gradient at 1024² × 32 slices, beside its FFTs and beside torch's autograd.

Autograd takes one LED at a time, which needs least memory, and has its transfer functions
ready. Working memory is the rise of a fresh process's peak over the volume and its gradient.
"""

import math
import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.harness import Figure, race
from benchmarks.scans import SIZE, SLICES, leds, optics
from distrecon.losses.nonlinear import NonlinearSquares
from distrecon.modalities import MODALITIES
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.options import IdtOptions
from distrecon.numerics import arrays, threads

LEDS = 2
GEOMETRY = IdtGeometry(**optics(), illumination_na=leds(LEDS).tolist())
PAIRS = 3 * SLICES - 1  # of FFTs: the field forward and back again, and its adjoint


def ours(x: Tensor, frames: Tensor, total: Tensor) -> Callable[[], None]:
    """Return a function that adds the gradient to `total`."""
    model = (
        MODALITIES["idt"]
        .models["multislice"]
        .build(GEOMETRY, (slice(0, SIZE),) * 2, IdtOptions(periodic=True))
    )
    term = NonlinearSquares(model.operator(range(LEDS), arrays.CPU), frames, 1.0)
    return lambda: term.add_gradient(x, total)


def autograd(x: Tensor, frames: Tensor, total: Tensor) -> Callable[[], None]:
    """Return the same. Each slice is a leaf, so that no step copies the volume."""
    g, k0, leaves, beams = GEOMETRY, math.tau / GEOMETRY.wavelength_um, [], []
    for z in range(SLICES):
        leaves.append([x[c, z].detach().requires_grad_() for c in range(2)])
        leaves[z][0].grad, leaves[z][1].grad = total[:, z]
    na = torch.fft.fftfreq(SIZE, g.pixel_um / g.wavelength_um, dtype=torch.float64)
    for na_row, na_col in g.illumination_na:
        square = (na[:, None] + na_row) ** 2 + (na + na_col) ** 2
        kz = k0 * (g.medium_index**2 - square).clamp(min=0).sqrt()
        path = k0 * g.z_um.step / math.sqrt(1 - (na_row**2 + na_col**2) / g.medium_index**2)
        camera = torch.exp(-1j * kz * g.z_um.stop) * (square <= g.objective_na**2)
        beams.append((path, torch.exp(1j * kz * g.z_um.step).cfloat(), camera.cfloat()))

    def add_gradient() -> None:
        for (path, step, camera), frame in zip(beams, frames, strict=True):
            field = 1
            for z, (delta_n, kappa) in enumerate(leaves):
                phase, size = path * delta_n, (-path * kappa).exp()
                field = field * torch.complex(size * phase.cos(), size * phase.sin())
                onward = step if z < SLICES - 1 else camera
                field = torch.fft.ifft2(torch.fft.fft2(field) * onward)
            residual = (field.real**2 + field.imag**2 + 0.02).sqrt() - (frame + 1.02).sqrt()
            (2 * residual.square().sum()).backward()

    return add_gradient


def ffts(field: Tensor) -> None:
    """Do one LED's transforms, and nothing else."""
    for _ in range(PAIRS):
        field = torch.fft.ifft2(torch.fft.fft2(field))


def inputs() -> tuple[Tensor, Tensor, Tensor]:
    """Return a volume, frames and an empty gradient."""
    torch.manual_seed(0)
    x = torch.randn(2, SLICES, SIZE, SIZE).mul_(2e-4)
    return x, 0.1 * torch.randn(LEDS, SIZE, SIZE), torch.zeros_like(x)


def working_bytes(rival: Callable[..., Callable[[], None]]) -> int:
    """Return how far one gradient raises this process's peak memory."""

    def status(key: str) -> int:
        return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    add_gradient = rival(*inputs())
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    add_gradient()
    return status("VmHWM") - before


def run() -> Iterator[Figure]:
    """Yield the figures."""
    x, frames, total = inputs()
    peer_total, fields = torch.zeros_like(x), torch.randn(LEDS, 1, SIZE, SIZE, dtype=torch.cfloat)
    rivals = {"ours": ours(x, frames, total), "autograd": autograd(x, frames, peer_total)}
    for add_gradient in rivals.values():
        add_gradient()
    assert (total - peer_total).norm() < 0.01 * total.norm()
    rivals["an LED a thread"] = lambda: threads.for_each(ffts, list(fields))
    rivals["all threads an LED"] = lambda: [ffts(field) for field in fields]
    seconds = {name: time / LEDS for name, time in race(rivals, 5).items()}
    least = min(seconds["an LED a thread"], seconds["all threads an LED"])
    yield Figure("Gradient, an LED", seconds["ours"], "s")
    yield Figure(f"Its {2 * PAIRS} FFTs alone, in the quicker arrangement", least, "s")
    yield Figure("Gradient over FFTs", seconds["ours"] / least, "×", at_most=1.5)
    yield Figure("Autograd, an LED", seconds["autograd"], "s")
    yield Figure("Speed-up over autograd", seconds["autograd"] / seconds["ours"], "×", at_least=2)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        own, peer = pool.map(working_bytes, (ours, autograd))
    yield Figure("Working memory", own / 1e6, "MB")
    yield Figure("Autograd's", peer / 1e6, "MB")
    yield Figure("Ours over autograd's", own / peer, at_most=0.25)
