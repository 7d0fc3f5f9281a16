"""Fit the pupil and the LEDs to bright-field frames, by Gauss-Newton steps on their likelihood.

The sample's variances are fitted along the way, by the updates of MacKay, "Bayesian Interpolation".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.pupil import DEFOCUS, ZERNIKE, Doubles
from distrecon.modalities.idt.calibration.likelihood import (
    PER_LED,
    Microscope,
    Posterior,
    Variances,
)
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.spectra import Spectra
from distrecon.numerics import threads

Result = TypeVar("Result")

_RINGS = 12  # of frequencies, each with its own strength of the sample
_MOST_DEPTHS = 24
_CHUNK_ENTRIES = 2**18  # of the matrices that a thread holds at once
_STRENGTHS = 1e-3, 3e3  # of the sample over the noise; beyond that, float32 is too coarse
_NOISE_RANGE = 0.3, 30.0  # of a frame's variance, over the usual one

# What is likely before the frames are seen. Directions are in units of the objective's NA.
_ABERRATION_RAD = {2: 1.0, 3: 0.5, 4: 0.3, 5: 0.05, 6: 0.05}  # by the radial order
_DEFOCUS_RAD, _FIXED = 3.0, 1e-6
_RADIUS, _BOARD = 0.05, 0.05
_LED = 0.005, 0.005, 0.02

# The Born model's own error makes a perfect board seem to have nearly these rms errors.
_LEAST_MOVES, _LEAST_BRIGHTNESS = 0.004, 0.05

_LONGEST_STEP_RAD, _LONGEST_STEP_EDGES = 0.5, 2.0
_TERMS = len(ZERNIKE)
_GLOBAL = _TERMS + 5


@dataclass(frozen=True)
class Fit:
    """A microscope on its way to the one that is most likely."""

    geometry: IdtGeometry
    given: Tensor
    """The LEDs (frame, row or column) as the scan gives them, over the objective's NA."""
    depths: Tensor
    shared: Tensor
    """The Zernike terms, and the changes of the radius and of the board's place, scale and turn."""
    own: Tensor
    """What each LED adds to that, as (frame, PER_LED)."""
    by_ring: Tensor
    by_depth: Tensor
    by_frame: Tensor
    edge: float

    @staticmethod
    def start(geometry: IdtGeometry, frames: Sequence[int], edge: float) -> "Fit":
        """Return the microscope as it is given."""
        given = np.array(geometry.illumination_na)[list(frames)] / geometry.objective_na
        widest = geometry.led_na[list(frames)].max()
        depths = torch.tensor(
            sample_depths(geometry, widest, _MOST_DEPTHS) * geometry.objective_na
        ).float()
        return Fit(
            geometry,
            torch.tensor(given).float(),
            depths,
            torch.zeros(_GLOBAL),
            torch.zeros(len(given), PER_LED),
            torch.ones(_RINGS),
            torch.full_like(depths, 1 / len(depths)),
            torch.ones(len(given)),
            edge,
        )

    @property
    def aberration(self) -> Tensor:
        return self.shared[:_TERMS]

    @property
    def radius(self) -> float:
        return 1 + float(self.shared[_TERMS])

    @property
    def board(self) -> Tensor:
        """The shift along rows and columns, and the two parts of a complex factor less 1."""
        return self.shared[_TERMS + 1 :]

    @property
    def leds(self) -> Tensor:
        """Each LED's row, column and the logarithm of its brightness."""
        return torch.nn.functional.pad(self.given, (0, 1)) + self._by_board @ self.board + self.own

    def of_frames(self, frames: Sequence[int], known: Sequence[int]) -> Self:
        """Return the fit for these frames. It is now that of the frames `known`, a part of them."""
        fresh, places = self.start(self.geometry, frames, 0), list(map(frames.index, known))
        fresh.own[places], fresh.by_frame[places] = self.own, self.by_frame
        return replace(self, given=fresh.given, own=fresh.own, by_frame=fresh.by_frame)

    def without_slight_changes(self) -> Self:
        """Return the fit without the LEDs' own moves or brightness, if those are too slight."""
        own = self.own.clone()
        for part, least in ((own[:, :2], _LEAST_MOVES), (own[:, 2], _LEAST_BRIGHTNESS)):
            part *= part.square().mean().sqrt() > least
        return replace(self, own=own)

    def misfits(self, spectra: Spectra, fitted: Sequence[bool]) -> Doubles:
        """Return the squared misfit at each frequency of the other frames, given those `fitted`."""
        parts = self._map(lambda posterior: posterior.misfits(torch.tensor(fitted)), spectra)
        return torch.cat(parts).double().numpy()

    def with_variances(self, spectra: Spectra) -> Self:
        """Return the fit after one update of the variances alone."""
        return self._reweighted(self._map(Posterior.shares, spectra), spectra)

    def stepped(self, spectra: Spectra, moves_leds: bool) -> Self:
        """Return the fit after one step. Unless it `moves_leds`, they move only with the board."""
        by_led = torch.empty(0) if moves_leds else self._by_board
        results = self._map(lambda each: (each.shares(), each.derivatives(by_led)), spectra)
        shares, derivatives = zip(*results, strict=True)
        gradient, curvature = (
            torch.stack(each).double().sum(0) for each in zip(*derivatives, strict=True)
        )
        values, spreads = self.shared, self._spreads
        if moves_leds:
            of_leds = torch.cat([self._by_board.flatten(0, 1), torch.eye(self.own.numel())], 1)
            chain = torch.block_diag(torch.eye(_TERMS + 1), of_leds).double()
            gradient, curvature = chain.T @ gradient, chain.T @ curvature @ chain
            values = torch.cat([values, self.own.flatten()])
            spreads = torch.cat([spreads, torch.tensor(_LED).repeat(len(self.own))])
        scaled = spreads * curvature * spreads[:, None] + torch.eye(len(values))
        step = spreads * torch.linalg.solve(scaled, spreads * gradient - values / spreads).float()
        step = step.nan_to_num(0, 0, 0)
        reach = _LONGEST_STEP_EDGES * self.edge
        excess = step[:_TERMS].norm() / _LONGEST_STEP_RAD, step[_TERMS:_GLOBAL].abs().max() / reach
        step /= max(1, *excess)
        own = self.own + step[_GLOBAL:].view(-1, PER_LED) if moves_leds else self.own
        return replace(
            self._reweighted(shares, spectra), shared=self.shared + step[:_GLOBAL], own=own
        )

    @property
    def _spreads(self) -> Tensor:
        terms = {name: _ABERRATION_RAD[order] for name, (order, _) in ZERNIKE.items()}
        # Defocus only moves a volume, but it blurs a single slice.
        terms[DEFOCUS] = _DEFOCUS_RAD if self.geometry.z_um.count == 1 else _FIXED
        return torch.tensor([*terms.values(), _RADIUS, *[_BOARD] * 4])

    @property
    def _by_board(self) -> Tensor:
        """How the board's parameters change each LED's, as (frame, PER_LED, parameter)."""
        changes = torch.zeros(len(self.given), PER_LED, 4)
        changes[:, 0, 0] = changes[:, 1, 1] = 1
        changes[:, :2, 2], changes[:, :2, 3] = (
            self.given,
            self.given.flip(1) * torch.tensor([1, -1]),
        )
        return changes

    def _reweighted(self, shares: Sequence[tuple[Variances, Variances]], spectra: Spectra) -> Self:
        def summed(parts: Sequence[Variances]) -> list[Tensor]:
            by_frequency, by_depth, by_frame = zip(*parts, strict=True)
            by_ring = torch.zeros(_RINGS).index_add_(
                0, self._rings(spectra), torch.cat(by_frequency)
            )
            return [by_ring, torch.stack(by_depth).sum(0), torch.stack(by_frame).sum(0)]

        found, expected = map(summed, zip(*shares, strict=True))
        by_ring, by_depth, by_frame = (
            ((a + 0.1) / (b + 0.1)).clamp(0.1, 10) for a, b in zip(found, expected, strict=True)
        )
        by_depth, by_frame = self.by_depth * by_depth, self.by_frame * by_frame
        return replace(
            self,
            by_ring=(self.by_ring * by_ring).clamp(*_STRENGTHS),
            by_depth=(by_depth / by_depth.sum()).clamp(min=0.02 / len(by_depth)),
            by_frame=(by_frame / by_frame.median()).clamp(*_NOISE_RANGE),
        )

    def _rings(self, spectra: Spectra) -> Tensor:
        radii = torch.tensor(np.hypot(*spectra.na.T) / (2 * self.geometry.objective_na))
        return (radii.sqrt() * _RINGS).long().clamp(max=_RINGS - 1)

    def _map(self, function: Callable[[Posterior], Result], spectra: Spectra) -> list[Result]:
        """Return the function's result for each chunk of frequencies, whatever the threads."""
        unit = self.geometry.objective_na
        index = self.geometry.medium_index / unit
        microscope = Microscope(
            self.leds, self.radius, self.aberration, self.edge, index, self.depths
        )
        entries = spectra.values.size * max(2 * len(self.depths), _TERMS)
        count = 2 * math.ceil(entries / (2 * _CHUNK_ENTRIES))
        strengths, frequencies, values = (
            each.tensor_split(count)
            for each in (
                self.by_ring[self._rings(spectra)],
                torch.tensor(spectra.na / unit, dtype=torch.float32),
                torch.tensor(spectra.values, dtype=torch.complex64),
            )
        )
        results: dict[int, Result] = {}

        def compute(n: int) -> None:
            variances = Variances(strengths[n], self.by_depth, self.by_frame)
            results[n] = function(Posterior(microscope, variances, frequencies[n], values[n]))

        threads.for_each(compute, range(count))
        return [results[n] for n in range(count)]


def sample_depths(geometry: IdtGeometry, widest_na: float, most: int) -> Doubles:
    """Return about as many depths as LEDs up to this NA tell apart, in wavelengths."""
    z, index = geometry.z_um, geometry.medium_index
    axial_band = sum(
        index - math.sqrt(index**2 - na**2) for na in (geometry.objective_na, widest_na)
    )
    extent = z.count * z.step / geometry.wavelength_um
    count = min(math.ceil(extent * axial_band) + 2, most) if z.count > 1 else 1
    middle = (z.start + z.last) / 2 / geometry.wavelength_um
    return middle + extent * ((np.arange(count) + 0.5) / count - 0.5)
