"""Unwrap the phase of a two-dimensional field."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

Phase = NDArray[np.float64]


def unwrapped(field: NDArray[np.complexfloating]) -> Phase:
    """Return a phase of the field (row, column) that is continuous wherever it can be.

    Noise and vortices make that depend on the path. It then follows the most reliable steps, as in
    Herráez, Burton, Lalor and Gdeisat, "Fast two-dimensional phase-unwrapping algorithm based on
    sorting by reliability following a noncontinuous path".
    """
    phase = np.angle(field).astype(np.float64)
    phase[:, 0] = np.unwrap(phase[:, 0])
    phase = np.unwrap(phase)
    if (abs(np.diff(phase, axis=0)) <= math.pi).all():
        return phase
    return _along_best_tree(field)


def _along_best_tree(field: NDArray[np.complexfloating]) -> Phase:
    values, numbers = field.ravel(), np.arange(field.size, dtype=np.int32).reshape(field.shape)
    starts = np.concatenate([numbers[:, :-1].ravel(), numbers[:-1].ravel()])
    ends = np.concatenate([numbers[:, 1:].ravel(), numbers[1:].ravel()])
    steps = values[ends] * values[starts].conj()
    # A step is in doubt if it is large, or if there is little light. No weight may be zero.
    doubt = (abs(np.angle(steps)) + 0.1) / (np.sqrt(abs(steps)) + 1e-6)
    graph = scipy.sparse.csr_array((doubt, (starts, ends)), shape=(field.size, field.size))
    parents = scipy.sparse.csgraph.breadth_first_order(
        scipy.sparse.csgraph.minimum_spanning_tree(graph), 0, False
    )[1]
    parents[0] = 0
    climb = np.angle(values * values[parents].conj()).astype(np.float64)
    while parents.any():  # each round doubles the length of path that is summed
        climb, parents = climb + climb[parents], parents[parents]
    return np.asarray(climb + np.angle(values[0])).reshape(field.shape)
