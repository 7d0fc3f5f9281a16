"""The Born operator at 1024² × 32 slices, beside torch with stored transfer functions.

Both sides start from the volume's spectra, sum their adjoints there, and use every core. The
frames' own FFTs are counted. The peers' results are checked against ours before any timing.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.harness import Figure, race
from benchmarks.scans import SIZE, leds, optics
from distrecon.losses.least_squares import LeastSquares
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.numerics import arrays

BLOCK = 20
PEER_LEDS = [2, 7, 12, 17]  # each of their transfer functions is as large as the volume


def transfer_function(g: IdtGeometry, led: int) -> Tensor:
    """Return 2·n0·H(u, z) as (z, row, column)."""
    k0 = math.tau / g.wavelength_um
    na = torch.fft.fftfreq(SIZE, g.pixel_um / g.wavelength_um, dtype=torch.float64)
    na_row, na_col = g.illumination_na[led]
    square = (na[:, None] + na_row) ** 2 + (na + na_col) ** 2
    kz = k0 * (g.medium_index**2 - square).sqrt()
    delay = kz - k0 * math.sqrt(g.medium_index**2 - na_row**2 - na_col**2)
    size = 1j * g.medium_index * k0**2 * g.z_um.step * (square <= g.objective_na**2) / kz
    depths = (g.z_um.start + z * g.z_um.step for z in range(g.z_um.count))
    return torch.stack([(size * torch.exp(-1j * z * delay)).to(torch.complex64) for z in depths])


def plain(h: Tensor, spectra: Tensor, total: Tensor) -> Tensor:
    """Apply one LED's model and its adjoint, as the equations are written."""
    frame = 2 * torch.fft.ifft2((h * spectra).sum(0)).real
    total += h.conj() * (2 * torch.fft.fft2(frame))
    return frame


def tuned(h: Tensor, spectra: Tensor, total: Tensor) -> Tensor:
    """Do the same slice by slice and in place. The adjoint is summed as its conjugate."""
    field = torch.zeros_like(h[0])
    for z in range(len(h)):
        field.addcmul_(h[z], spectra[z])
    frame = 2 * torch.fft.ifft2(field).real
    total.addcmul_(h, (2 * torch.fft.fft2(frame)).conj_physical_())
    return frame


def run() -> Iterator[Figure]:
    """Yield the figures."""
    geometry = IdtGeometry(**optics(), illumination_na=leds(BLOCK).tolist())
    model = BornModel(geometry, (slice(0, SIZE), slice(0, SIZE)), periodic=True)
    operator = model.operator(range(BLOCK), arrays.CPU)
    volume = torch.randn(model.volume_shape)
    x, total = model.basis.analyse(volume), arrays.zeros(model.basis.shape)
    spectra = torch.fft.fft2(torch.complex(*volume))
    peer_total = torch.zeros_like(spectra)
    stored = [transfer_function(geometry, led) for led in PEER_LEDS]

    frames = operator.forward(x)
    for peer in (plain, tuned):
        ours = frames[PEER_LEDS[0]]
        assert (peer(stored[0], spectra, peer_total) - ours).norm() < 0.01 * ours.norm()

    term = LeastSquares(operator, frames, 1)
    seconds = race(
        {
            "ours": lambda: operator.add_adjoint(operator.forward(x), total),
            "plain": lambda: [plain(h, spectra, peer_total) for h in stored],
            "tuned": lambda: [tuned(h, spectra, peer_total) for h in stored],
            "ffts": lambda: model.basis.to_frames(
                model.basis.to_spectra(frames, operator.reaches), operator.reaches
            ),
            "gradient": lambda: term.add_gradient(x, total),
            "prox": lambda: term.proximal_map(x).add_step(x, 1e-4, total),
        }
    )
    ours = seconds["ours"] / BLOCK
    plain_torch, tuned_torch = (seconds[name] / len(stored) for name in ("plain", "tuned"))
    yield Figure("Forward and adjoint, an LED", 1e3 * ours, "ms")
    yield Figure("  of which the frame's two FFTs", 1e3 * seconds["ffts"] / BLOCK, "ms")
    yield Figure("Plain torch, an LED", 1e3 * plain_torch, "ms")
    yield Figure("Torch tuned to work in place, an LED", 1e3 * tuned_torch, "ms")
    yield Figure("Speed-up over plain torch", plain_torch / ours, "×", at_least=15)
    yield Figure("Speed-up over tuned torch", tuned_torch / ours, "×")
    yield Figure(f"Gradient of a block of {BLOCK}", 1e3 * seconds["gradient"], "ms")
    yield Figure(f"Prox of a block of {BLOCK}", 1e3 * seconds["prox"], "ms")
    yield Figure("Prox over gradient", seconds["prox"] / seconds["gradient"], "×", at_most=3)
