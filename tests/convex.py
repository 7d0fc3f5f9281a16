"""Random input-convex networks, and the same function written for cvxpy."""

import cvxpy
import numpy as np
import scipy.ndimage
import torch

from distrecon.priors.convex.architecture import Architecture
from distrecon.priors.convex.weights import ConvexWeights


def random_weights(seed=0, **options):
    architecture = Architecture(**{"filters": 3, "kernel": 3, "pool": 4, "units": 4, **options})
    generator, state = torch.Generator().manual_seed(seed), {}
    for name, shape in architecture.shapes().items():
        values = torch.randn(shape, generator=generator)
        if name.startswith("filters"):
            state[name] = (values - values.mean((1, 2, 3), keepdim=True)) / 3
        else:
            state[name] = values.abs() / values[0].numel() if "weights" in name else values / 20
    return ConvexWeights(architecture, state, {})


def _matrix(kernel, shape, mode):
    points = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([scipy.ndimage.correlate(p, kernel, mode=mode).ravel() for p in points]).T


def expression(weights, x, shape):
    """R of a flat picture or volume. cvxpy accepts it only if its own rules prove it convex."""
    form, z, shape = weights.architecture, None, (1, *shape)[-3:]
    state = {name: tensor.double().numpy() for name, tensor in weights.state.items()}
    for i in range(form.depth):
        t = np.repeat(state[f"bias_{i}"].ravel(), np.prod(shape))
        if f"filters_{i}" in state:
            t = t + np.vstack([_matrix(k, shape, "reflect") for k in state[f"filters_{i}"]]) @ x
        if i:
            kernels = state[f"weights_{i}"][:, :, None]
            rows = [[_matrix(k, shape, "constant") for k in row] for row in kernels]
            t = t + np.block(rows) @ z
        z = cvxpy.maximum(t, 0.2 * t) + (z if i and form.residual else 0)
    slices, rows, columns = np.indices(shape)
    cells = np.ravel_multi_index((slices, rows // form.pool, columns // form.pool), shape).ravel()
    total = 0
    for cell in np.unique(cells):
        inside = cells == cell
        t = np.kron(state["weights_head"][..., 0, 0], inside / inside.sum()) @ z
        total += (
            inside.sum() * state["weights_out"].ravel() @ cvxpy.pos(t + state["bias_head"].ravel())
        )
    return total


def least(objective, *constraints):
    return cvxpy.Problem(cvxpy.Minimize(objective), list(constraints)).solve(solver="CLARABEL")
