import numpy as np
import pytest
import torch

from distrecon.numerics.fourier_filter import FourierFilter
from tests.scans import relative_error


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("transfers", [1, 3])
@pytest.mark.parametrize("shape", [(16, 16), (18, 50), (120, 27), (64, 512), (1, 32), (21, 32)])
def test_a_filter_equals_numpys_transforms(shape, transfers, adjoint):
    fields, transfer = (torch.randn(n, *shape, dtype=torch.complex64) for n in (3, transfers))
    gains = transfer.numpy().conj() if adjoint else transfer.numpy()
    expected = np.fft.ifft2(np.fft.fft2(fields.numpy()) * gains)
    assert relative_error(FourierFilter(transfer).apply(fields, adjoint), expected) < 1e-6
