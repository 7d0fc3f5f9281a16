"""The likelihood of bright-field frames under a pupil and LEDs, with its derivatives.

At one lateral frequency the frames' coefficients are y = B·x + noise, for the Born model's matrix
B. With a Gaussian sample x they have a covariance in proportion to C = I + BBᴴ, once B's columns
carry the sample's strength and its rows the frames' noise. The factor is fitted at each frequency.
The curvature is the average information of Gilmour, Thompson and Cullis, "Average Information
REML: An Efficient Algorithm for Variance Parameter Estimation in Linear Mixed Models".
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.common.pupil import DEGREE, zernike_polynomials

PER_LED = 3
"""The parameters of an LED: its row, its column and the logarithm of its brightness."""

_SIDES = torch.tensor([1.0, -1.0])
_TINY = 1e-30


class Microscope(NamedTuple):
    """A microscope, with all directions in units of the objective's given NA."""

    leds: Tensor
    """The LEDs' parameters, as (frame, PER_LED)."""
    radius: float
    aberration: Tensor
    """The size of each Zernike term, in radians."""
    edge: float
    """The width of the pupil's edge. It is soft, so that its place has a gradient."""
    medium_index: float
    depths: Tensor
    """Where the sample may lie, in wavelengths over the given NA."""


class Variances(NamedTuple):
    """What the sample's and the noise's variances are in proportion to."""

    by_frequency: Tensor
    by_depth: Tensor
    by_frame: Tensor


class Derivatives(NamedTuple):
    """Those of the log-likelihood, by the pupil's terms, its radius, and then each LED's own."""

    gradient: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Posterior:
    """What some frequencies (frequency, row or column) of the frames say of the sample."""

    microscope: Microscope
    variances: Variances
    frequencies: Tensor
    values: Tensor
    """The frames' coefficients, as (frequency, frame)."""

    def misfits(self, fitted: Tensor) -> Tensor:
        """Return the squared misfit, at each frequency, of the frames that are not `fitted`."""
        b, y = self._matrix, self._whitened
        sample = _solved(b[:, fitted]).mH @ y[:, fitted, None]
        return _power(y[:, ~fitted] - (b[:, ~fitted] @ sample)[..., 0]).sum(1) + _TINY

    def shares(self) -> tuple[Variances, Variances]:
        """Return what each variance is found to explain, and what it is expected to."""
        precision = self._precision[:, None]
        found = (precision * _power(self._sample)).unflatten(1, (2, -1)).sum(1)
        expected = self._leverages.real
        return (
            Variances(found.sum(1), found.sum(0), (precision * _power(self._residual)).sum(0)),
            Variances(
                expected.sum((1, 2, 3)), expected.sum((0, 1, 2)), (1 - expected.sum((2, 3))).sum(0)
            ),
        )

    def derivatives(self, by_led: Tensor) -> Derivatives:
        """Return the derivatives, by the pupil and by the parameters of the LEDs.

        `by_led` (frame, PER_LED, parameter) says how each of those changes every LED. If it is
        empty, each LED has its own.
        """
        depths = self.microscope.depths
        moments = torch.stack([torch.ones_like(depths), depths], 1).to(torch.complex64)
        # Each parameter multiplies a side of a row of B by 1 + a + b·depth.
        parts = (self._matrix * self._sample[:, None]).unflatten(2, (2, -1)) @ moments
        slopes = (self._precision[:, None] * self._residual.conj())[..., None, None] * parts
        slopes -= self._leverages @ moments
        of_pupil, of_leds = self._changes()
        shared = torch.einsum("fmsk,fms->fmk", of_pupil, parts[..., 0])
        own = torch.einsum("fmsdk,fmsd->fmk", of_leds, parts)
        pupil_gradient = torch.einsum("fmsk,fms->k", of_pupil, slopes[..., 0]).real
        led_gradient = torch.einsum("fmsdk,fmsd->mk", of_leds, slopes).real
        if len(by_led):
            moved = torch.einsum("fmk,mkp->fmp", own, by_led.to(own.dtype))
            shared, led_gradient = (
                torch.cat([shared, moved], 2),
                torch.tensordot(led_gradient, by_led),
            )
        unexplained = shared - self._gains @ (self._matrix.mH @ shared)
        unexplained *= self._precision[:, None, None]
        curvature = (shared.flatten(0, 1).mH @ unexplained.flatten(0, 1)).real
        if not len(by_led):
            mixed = torch.einsum("fmk,fmp->mkp", own.conj(), unexplained).real.flatten(0, 1)
            curvature = torch.cat(
                [torch.cat([curvature, mixed.T], 1), torch.cat([mixed, self._among_leds(own)], 1)]
            )
        return Derivatives(2 * torch.cat([pupil_gradient, led_gradient.flatten()]), 2 * curvature)

    def _among_leds(self, own: Tensor) -> Tensor:
        """Return Σ Re(JᴴC⁻¹J) for the columns of J that have one entry each, `own`."""
        inverse = (self._gains @ self._matrix.mH).neg_()
        inverse.diagonal(dim1=1, dim2=2).add_(1)
        left = (own.conj() * self._precision[:, None, None]).permute(1, 2, 0)
        columns = (left @ (inverse * each[:, None]).transpose(0, 1) for each in own.unbind(2))
        return torch.stack([each.real for each in columns], 3).flatten(2).flatten(0, 1)

    def _changes(self) -> tuple[Tensor, Tensor]:
        """Return the pupil's a (…, side, parameter) and the LEDs' (…, side, a or b, parameter)."""
        m, directions, sides = self.microscope, self._directions, _SIDES[:, None]
        places = m.leds[:, None, :2]
        fall = (1 - self._passed)[..., None] / m.edge
        of_pupil = torch.cat([1j * sides * self._terms, fall], -1)
        slopes = torch.einsum("k,akp->pa", m.aberration, _polynomials()[1:])
        turn = sides * (self._powers @ slopes)
        outward = torch.nn.functional.normalize(directions, dim=-1)
        tilt = directions / _axial(directions, m)[..., None] - places / _axial(places, m)[..., None]
        of_leds = torch.zeros((*directions.shape, PER_LED), dtype=torch.complex64)
        of_leds[..., 0, :2] = torch.complex(-fall * outward, turn)
        of_leds[..., 0, 2] = 1
        of_leds[..., 1, :2] = 1j * math.tau * sides * tilt
        return of_pupil, of_leds

    @functools.cached_property
    def _directions(self) -> Tensor:
        """Where the scattered light goes, as (frequency, frame, side, row or column)."""
        return self.microscope.leds[:, None, :2] + _SIDES[:, None] * self.frequencies[:, None, None]

    @functools.cached_property
    def _passed(self) -> Tensor:
        m = self.microscope
        return ((m.radius - self._directions.norm(dim=-1)) / m.edge).clamp(-12, 12).sigmoid()  # type: ignore[no-any-return]

    @functools.cached_property
    def _powers(self) -> Tensor:
        """The monomials in the scattered light's direction, less those in the LED's."""
        return _monomials(self._directions) - _monomials(self.microscope.leds[:, None, :2])

    @functools.cached_property
    def _terms(self) -> Tensor:
        return self._powers @ _polynomials()[0].T

    @functools.cached_property
    def _matrix(self) -> Tensor:
        """B, as (frequency, frame, side and depth)."""
        m, v = self.microscope, self.variances
        axial = _axial(self._directions, m)
        rate = math.tau * _SIDES * (_axial(m.leds[:, None, :2], m) - axial)
        size = (
            self._passed
            * m.medium_index
            / axial
            * (m.leds[:, 2].exp() * v.by_frame.rsqrt())[:, None]
        )
        size = (size * v.by_frequency.sqrt()[:, None, None])[..., None] * v.by_depth.sqrt()
        phase = (_SIDES * (self._terms @ m.aberration))[..., None] + rate[..., None] * m.depths
        return torch.complex(phase.cos().mul_(size), phase.sin_().mul_(size)).flatten(2)

    @functools.cached_property
    def _whitened(self) -> Tensor:
        return self.values * self.variances.by_frame.rsqrt()

    @functools.cached_property
    def _gains(self) -> Tensor:
        return _solved(self._matrix)

    @functools.cached_property
    def _sample(self) -> Tensor:
        return (self._whitened[:, None].conj() @ self._gains)[:, 0].conj().resolve_conj()

    @functools.cached_property
    def _residual(self) -> Tensor:
        return self._whitened - (self._matrix @ self._sample[..., None])[..., 0]

    @functools.cached_property
    def _precision(self) -> Tensor:
        energy = _power(self._residual).sum(1) + _power(self._sample).sum(1)
        return self.values.shape[1] / (energy + _TINY)

    @functools.cached_property
    def _leverages(self) -> Tensor:
        """The terms of the trace of BᴴC⁻¹B, as (frequency, frame, side, depth)."""
        return (self._gains.conj() * self._matrix).unflatten(2, (2, -1))  # type: ignore[no-any-return]


def _solved(b: Tensor) -> Tensor:
    """Return C⁻¹B, by the smaller of its two systems."""
    if b.shape[1] < b.shape[2]:
        return _inverse(b @ b.mH) @ b
    return b @ _inverse(b.mH @ b)


def _inverse(gram: Tensor) -> Tensor:
    gram.diagonal(dim1=1, dim2=2).add_(1)
    return torch.linalg.inv_ex(gram).inverse  # type: ignore[no-any-return]


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _axial(directions: Tensor, microscope: Microscope) -> Tensor:
    squares = directions.square().sum(-1).clamp_(max=(1.1 * microscope.radius) ** 2)
    return (microscope.medium_index**2 - squares).clamp_(min=0.01).sqrt_()


def _monomials(directions: Tensor) -> Tensor:
    """Return yⁱ·xʲ up to the pupil's degree. Far outside the pupil it is that of a nearer place."""
    near = directions / (directions.norm(dim=-1, keepdim=True) / 1.1).clamp_(min=1)
    rows, columns = torch.linalg.vander(near, N=DEGREE + 1).unbind(-2)
    return torch.cat(
        [rows[..., i, None] * columns[..., : DEGREE + 1 - i] for i in range(DEGREE + 1)], -1
    )


@functools.cache
def _polynomials() -> Tensor:
    """Return the Zernike terms and their derivatives by y and x, as (3, term, monomial)."""
    terms, powers = zernike_polynomials(), np.arange(DEGREE + 1)
    by_row, by_column = np.roll(terms * powers[:, None], -1, 1), np.roll(terms * powers, -1, 2)
    used = np.add.outer(powers, powers) <= DEGREE
    return torch.tensor(np.stack([terms, by_row, by_column])[..., used], dtype=torch.float32)
