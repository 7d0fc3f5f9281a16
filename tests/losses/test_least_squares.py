import numpy as np
import pytest
import torch

from distrecon.losses.least_squares import LeastSquares
from distrecon.numerics import arrays
from tests.born_reference import small_model, whole_operator
from tests.scans import relative_error, ring


@pytest.fixture
def model():
    return small_model((12, 14), 2, 3, periodic=False)


@pytest.fixture
def term(model):
    frames = torch.randn(3, 12, 14)
    frames[0, 3:6, 2] = torch.nan
    return LeastSquares(whole_operator(model), frames, weight=4)


def gradient(model, term, x):
    total = arrays.zeros(model.basis.shape)
    term.add_gradient(model.basis.analyse(x), total)
    return model.basis.synthesise(total)


def test_the_value_at_zero_is_the_energy_of_the_observed_pixels(model, term):
    expected = 4 / 2 * np.nansum(term.frames.numpy() ** 2)
    assert term.assess(arrays.zeros(model.basis.shape))[0] == pytest.approx(expected, rel=1e-5)


def test_the_gradient_matches_finite_differences(model, term):
    x, d = (0.02 * torch.randn(model.volume_shape) for _ in range(2))
    ahead, behind = (term.assess(model.basis.analyse(x + sign * d))[0] for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(
        float((gradient(model, term, x) * d).sum()), rel=1e-3
    )


def test_refilling_unobserved_pixels_converges_to_the_true_prox(model, term):
    v, gamma = 0.02 * torch.randn(model.volume_shape), 2e-4
    z = v
    for _ in range(60):
        total = arrays.zeros(model.basis.shape)
        term.proximal_map(model.basis.analyse(z)).add_step(model.basis.analyse(v), gamma, total)
        z = v + model.basis.synthesise(total)
    assert relative_error(z - v, -gamma * gradient(model, term, z)) < 1e-3


def test_the_mean_of_prox_steps_does_not_amplify_light_in_the_margins():
    optics = {"wavelength_um": 0.515, "pixel_um": 0.16, "objective_na": 0.65}
    depths = {"start": -6, "stop": 6, "step": 0.75}
    model = small_model(
        (48, 48), 1, 24, False, illumination_na=ring(0.64, 24).tolist(), z_um=depths, **optics
    )
    terms = [
        LeastSquares(model.operator(range(i, 24, 4), arrays.CPU), torch.zeros(6, 48, 48), 4)
        for i in range(4)
    ]
    x = model.basis.analyse(torch.randn(model.volume_shape))
    start = x.norm()
    for _ in range(120):  # with unweighted margins, x grows by 7% in each of the later rounds
        total = arrays.zeros(model.basis.shape)
        for term in terms:
            term.proximal_map(x).add_step(x, 3e-3, total)
        x = x + total / 4
    assert x.norm() < start


def test_the_curvature_is_the_change_in_the_gradient(model, term):
    x, d = (0.02 * torch.randn(model.volume_shape) for _ in range(2))
    term.add_curvature(model.basis.analyse(d), total := arrays.zeros(model.basis.shape))
    change = gradient(model, term, x + d) - gradient(model, term, x)
    assert relative_error(model.basis.synthesise(total), change) < 1e-4


def test_the_back_projection_is_minus_the_gradient_at_zero(model, term):
    term.add_back_projection(total := arrays.zeros(model.basis.shape))
    expected = -gradient(model, term, torch.zeros(model.volume_shape))
    assert relative_error(model.basis.synthesise(total), expected) < 1e-5
