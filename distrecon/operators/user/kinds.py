"""The table of the kinds of operator that `solve` takes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.operators.matrix import MatrixOperator, check_columns
from distrecon.operators.user.methods import Methods

Shape = tuple[int, ...]


class Kind(NamedTuple):
    """How to recognise one kind of operator, and how to call it on unknowns of some shape."""

    matches: Callable[[Any], bool]
    methods: Callable[[Any, Shape], list[Methods]]
    """Returns the ways in which it might be called, the likeliest first."""


def ways_to_call(given: object, shape: Shape) -> list[Methods]:
    """Return the ways to call an operator, by the first kind in the table that it matches."""
    for kind in KINDS:
        if kind.matches(given):
            return kind.methods(given, shape)
    raise InputError(
        f"it is of the type {type(given).__name__}. Give a matrix, a SciPy LinearOperator, a "
        "deepinv physics, a torch function or module, or an object with the methods forward and "
        "adjoint."
    )


def _has(*methods: str) -> Callable[[Any], bool]:
    return lambda given: all(callable(getattr(given, name, None)) for name in methods)


def _is_sparse_tensor(given: object) -> bool:
    return isinstance(given, Tensor) and given.layout != torch.strided


def _pair(given: Any, shape: Shape) -> list[Methods]:
    solve = getattr(given, "solve", None)
    return [Methods(given.forward, shape, given.adjoint, solve, takes_measured_shape=True)]


def _dense(given: Any, shape: Shape) -> list[Methods]:
    matrix = MatrixOperator(given)
    return [Methods(matrix.forward, shape, matrix.adjoint, matrix.solve)]


def _sparse_tensor(given: Tensor, shape: Shape) -> list[Methods]:
    entries = given.detach().cpu().to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return _sparse(scipy.sparse.coo_array((entries.values().numpy(), places), given.shape), shape)


def _sparse(given: Any, shape: Shape) -> list[Methods]:
    if given.ndim != 2:
        raise InputError(f"the sparse array has the shape {given.shape}. It must have two axes.")
    # Single precision saves SciPy a conversion of the matrix or the vector in every product.
    matrix = given.tocsr().astype(np.complex64 if given.dtype.kind == "c" else np.float32)
    return _matrix_free(scipy.sparse.linalg.aslinearoperator(matrix), shape)


def _matrix_free(given: Any, shape: Shape) -> list[Methods]:
    check_columns(given.shape[1], shape)
    forward, adjoint = (
        functools.partial(_in_numpy, method, given.dtype)
        for method in (given.matvec, given.rmatvec)
    )
    return [Methods(forward, (math.prod(shape),), adjoint)]


def _in_numpy(method: Callable[[Any], Any], dtype: Any, vector: Tensor) -> Any:
    values = vector.cpu().numpy()
    return method(values.astype(np.result_type(values, dtype), copy=False))


def _physics(given: Any, shape: Shape) -> list[Methods]:
    """Call deepinv's `A`, which adds no noise, on a batch of one volume or one picture."""
    c, z, y, x = (1, 1, 1, *shape)[-4:]
    volume, picture = (1, c, z, y, x), (1, c * z, y, x)
    shapes = [picture, volume] if z == 1 else [volume, picture] if c == 1 else [volume]
    adjoint = getattr(given, "A_adjoint", None)
    return [Methods(given.A, each, adjoint, prefers_autograd=True) for each in shapes]


def _module(given: torch.nn.Module, shape: Shape) -> list[Methods]:
    return [Methods(given.eval(), shape)]


KINDS = (
    Kind(_has("forward", "adjoint"), _pair),
    Kind(_has("A"), _physics),
    Kind(_has("matvec", "rmatvec"), _matrix_free),
    Kind(scipy.sparse.issparse, _sparse),
    Kind(_is_sparse_tensor, _sparse_tensor),
    Kind(lambda given: isinstance(given, np.ndarray | Tensor), _dense),
    Kind(lambda given: isinstance(given, torch.nn.Module), _module),
    Kind(_has("forward"), lambda given, shape: [Methods(given.forward, shape)]),
    Kind(callable, lambda given, shape: [Methods(given, shape)]),
)
"""The order matters: a deepinv physics is also a module, and a LinearOperator is also callable."""
