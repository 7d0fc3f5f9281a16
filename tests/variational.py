"""The PDE paper's energies as it writes them, and a minimiser that shares no code with ours."""

import numpy as np
import scipy.optimize
import torch

from distrecon.priors.variational.energies import Beltrami, Quadratic, TotalVariation

ENERGIES = {"tv": TotalVariation, "beltrami": Beltrami, "quadratic": Quadratic}


def squared_slopes(u, scales):
    steps = (u.diff(dim=a, append=u.narrow(a, -1, 1)) * s for a, s in enumerate(scales))
    return sum(step.square() for step in steps)


def beltrami(u, beta):
    return (1 + beta**2 * squared_slopes(u, [max(u.shape)] * u.ndim)).sqrt().sum() / beta


def minimiser(energy, start):
    def value_and_gradient(flat):
        u = torch.tensor(flat.reshape(start.shape), requires_grad=True)
        (value := energy(u)).backward()
        return value.item(), u.grad.numpy().ravel()

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    first = np.asarray(start, np.float64).ravel()
    found = scipy.optimize.minimize(
        value_and_gradient, first, method="L-BFGS-B", jac=True, options=options
    )
    return found.x.reshape(start.shape)
