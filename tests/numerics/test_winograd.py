import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.numerics.winograd import convolve
from tests.scans import relative_error


@given(
    shape=st.tuples(st.integers(1, 3), st.sampled_from([16, 32]), *[st.integers(3, 23)] * 2),
    outputs=st.sampled_from([1, 4, 16, 48]),
    padding=st.integers(0, 1),
)
def test_values_and_gradients_equal_torchs(shape, outputs, padding):
    sizes = shape, (outputs, shape[1], 3, 3), (outputs,)
    arguments = [torch.randn(size, requires_grad=True) for size in sizes]
    ours = convolve(*arguments, padding)
    theirs = torch.nn.functional.conv2d(*arguments, padding=padding)
    assert relative_error(ours.detach(), theirs.detach()) < 1e-4
    upstream = torch.randn(theirs.shape)
    gradients = (torch.autograd.grad(each, arguments, upstream) for each in (ours, theirs))
    assert max(map(relative_error, *gradients)) < 1e-4
