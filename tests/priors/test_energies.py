import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from distrecon.priors.variational import wave
from distrecon.priors.variational.energies import Beltrami, TotalVariation
from distrecon.priors.variational.wave import DataGradient, Wave
from distrecon.solvers.scaled_prior import ScaledPrior
from tests import variational
from tests.scans import relative_error
from tests.variational import ENERGIES

PHI = {
    "tv": lambda d2: (d2 + 1e-10).sqrt(),
    "beltrami": lambda d2: (1 + d2).sqrt() - 1,
    "quadratic": lambda d2: d2 / 2,
}
THICK, SCALES = (2.0, 0.5, 0.5), (0.25, 1, 1)

energies = pytest.mark.parametrize("name", ENERGIES)


def test_on_cubic_voxels_tv_equals_scikit_image():
    x = torch.rand(2, 6, 9, 11)
    found = TotalVariation(iterations=2000)(x, np.sqrt(0.1))
    expected = [denoise_tv_chambolle(c, 0.1, eps=0, max_num_iter=4000) for c in x.double().numpy()]
    assert relative_error(found, expected) < 1e-3


@energies
def test_on_thick_voxels_and_in_any_unit_the_prox_equals_brute_force_minimisation(name):
    noisy = torch.rand(1, 3, 4, 4)

    def energy(x):
        prior = 0.2 * PHI[name](variational.squared_slopes(x / 0.2, SCALES)).sum()
        return (x - noisy[0]).square().sum() / 2 + 0.06 * prior

    found = ScaledPrior(denoiser=ENERGIES[name](THICK, iterations=2000), unit=0.2).denoise(
        noisy, np.sqrt(0.06)
    )
    assert relative_error(found[0], variational.minimiser(energy, noisy[0])) < 2e-3


@energies
def test_the_value_is_the_sum_of_phi(name):
    x = 2 * torch.randn(1, 3, 5, 4)
    expected = PHI[name](variational.squared_slopes(x[0], SCALES)).sum()
    assert ENERGIES[name](THICK).value(x) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(("axis", "expected"), [(1, 6 * 8 / 4), (2, 4 * 8), (3, 4 * 6)])
def test_a_step_costs_its_physical_area(axis, expected):
    x = torch.zeros(1, 4, 6, 8)
    x.narrow(axis, 0, 2).fill_(1)
    assert TotalVariation(THICK).value(x) == pytest.approx(expected)


@energies
@given(st.tuples(st.integers(1, 2), st.integers(1, 7), st.integers(1, 9), st.integers(2, 40)))
def test_the_numba_prox_equals_torch_from_a_warm_start(name, shape):
    prior, x = ENERGIES[name]((3.0, 1.0, 1.0)), torch.randn(shape)
    fast, plain = prior.warm_start(x), prior.warm_start(x)
    for _ in range(2):
        assert (
            relative_error(prior(x, 0.6, fast), prior.plain_steps(x).prox(x, 0.36, plain, 4)) < 1e-5
        )
    assert relative_error(fast, plain) < 1e-5


@energies
def test_no_noise_changes_nothing(name):
    x = torch.randn(2, 3, 4, 5)
    assert torch.equal(ENERGIES[name]()(x, 0), x)


@energies
@given(
    st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 40), st.integers(16, 50)),
    st.booleans(),
)
def test_the_numba_wave_equals_torch(name, shape, is_target):
    x, move, at, data = torch.randn(4, *shape)
    at[..., :3] = 0  # flat, where total variation has no gradient
    data[..., 5] = math.nan if is_target else 0
    arguments = x, move, at, DataGradient(data, is_target), 0.9, 0.3
    stepper = Wave(ENERGIES[name]((3.0, 1.0, 2.0)), 0.7, 0.4)
    for fast, plain in zip(
        stepper.advance(*arguments), stepper.advance_with_torch(*arguments), strict=True
    ):
        assert np.allclose(fast, plain, atol=2e-5)


def test_bands_of_rows_give_the_whole_step(monkeypatch):
    x = torch.randn(1, 3, 67, 21)
    arguments, stepper = (x, x, x, DataGradient(x), 0.9, 0.3), Wave(Beltrami(), 0.7, 0.4)
    whole = stepper.advance(*arguments)
    monkeypatch.setattr(wave, "_bands", lambda *_: [(0, 0, 1), (0, 1, 30), (0, 30, 67)])
    assert torch.equal(stepper.advance(*arguments).x, whole.x)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_bad_value_shows_in_the_largest_move(bad):
    x, slope = torch.zeros(2, 2, 1, 9, 40)
    slope[1, 0, 2, 7] = bad
    assert not math.isfinite(
        Wave(Beltrami(), 1.0, 1.0).advance(x, x, x, DataGradient(slope), 1.0, 1.0).largest
    )
