"""Small dense problems, and their minimisers by means that share no code with the package."""

import scipy.optimize
import torch

from distrecon.operators.custom import CustomModel


class Plain:
    """A user's operator in NumPy, with no closed form for its proximal map."""

    def __init__(self, matrix):
        self.matrix = matrix

    def forward(self, x):
        return self.matrix @ x.numpy().ravel()

    def adjoint(self, y):
        return self.matrix.T @ y.numpy()


def shrink(x, sigma):
    """The proximal map of σ²·½‖x‖²."""
    return x / (1 + sigma**2)


def block_of(operator):
    rows, columns = operator.matrix.shape
    return CustomModel([operator], (columns,), [(rows,)]).operator([0], torch.device("cpu"))


def robust_prox(a, y, v, weight):
    """Minimise ½‖z − v‖² + weight·‖a·z − y‖₁, through its dual: least squares in a box."""

    def dual(u):
        z = v - a.T @ u
        return z @ z / 2 + u @ y, y - a @ z

    bounds, options = [(-weight, weight)] * len(y), {"ftol": 0, "gtol": 1e-10}
    found = scipy.optimize.minimize(dual, 0 * y, jac=True, bounds=bounds, options=options)
    return v - a.T @ found.x


def operator_norm(kernel, frequencies):
    """Return the norm of a convolution: its largest singular value over a grid of frequencies.

    Sedghi, Gupta and Long, "The Singular Values of Convolutional Layers". The norm of the reshaped
    kernel, which spectral normalisation usually takes, can be three times smaller.
    """
    response = torch.fft.rfft2(kernel.detach().double(), (frequencies, frequencies))
    return float(torch.linalg.matrix_norm(response.permute(2, 3, 0, 1), ord=2).max())
