import numpy as np
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.priors.wavelet import transform
from distrecon.priors.wavelet.prior import Wavelet

sides = st.integers(1, 45)


def test_it_is_pywavelets_three_levels_of_symlet_4():
    x = torch.randn(2, 64, 88)
    for picture, found in zip(x.numpy(), transform.analyse(x), strict=True):
        levels = pywt.wavedec2(picture, "sym4", "periodization", 3)
        assert np.allclose(found, pywt.coeffs_to_array(levels)[0], atol=1e-5)


@given(sides, sides)
def test_at_any_size_it_is_orthogonal_and_the_same_with_torch(rows, columns):
    x = torch.randn(2, rows, columns)
    c = transform.analyse(x)
    assert torch.isclose(c.norm(), x.norm())
    assert torch.allclose(transform.synthesise(c), x, atol=1e-5)
    assert torch.allclose(transform.analyse_with_torch(x), c, atol=1e-5)
    assert torch.allclose(transform.synthesise_with_torch(c), x, atol=1e-5)


@given(sides, sides)
def test_the_bands_cover_each_coefficient_once(rows, columns):
    count = np.zeros((rows, columns))
    for band in transform.bands(count.shape):
        count[band] += 1
    assert (count == 1).all()


def test_no_point_near_the_proximal_point_is_better():
    prior, v = Wavelet(), torch.randn(1, 2, 7, 10)

    def objective(x):
        return float((x - v).square().sum()) / 2 + 0.7**2 * prior.value(x)

    found = prior(v, 0.7)
    nearby = (found + 0.003 * torch.randn(v.shape) for _ in range(200))
    assert objective(found) < min(map(objective, (*nearby, 0.99 * found, 1.01 * found)))
