"""Small Hermitian systems, one in each SIMD lane."""

from distrecon.numerics import simd
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import conj, helper, load, pair, store

ROUNDING = 1e-6
"""The least ridge, relative to a diagonal entry, that keeps a float32 Gram matrix definite."""


@helper
def solve_hermitian(matrix: Floats, ridge: float, vector: Floats, size: int) -> None:
    """Replace `vector` by (matrix + ridge·I)⁻¹·vector, for a positive semi-definite matrix.

    The matrix is the lower triangle of matrix[:size, :size]. It is replaced by its Cholesky factor,
    with reciprocals on the diagonal.
    """
    for i in range(size):
        for j in range(i):
            entry = load(matrix, (i, j))
            for k in range(j):
                entry = entry - load(matrix, (i, k)) * conj(load(matrix, (j, k)))
            store(matrix, (i, j), entry * load(matrix, (j, j)).real)
        pivot = load(matrix, (i, i)).real
        floor = pivot * (ROUNDING * size)
        floor = simd.if_less(floor, ridge, ridge, floor)
        solved = load(vector, (i,))
        for k in range(i):
            entry = load(matrix, (i, k))
            pivot = pivot - entry.real * entry.real - entry.imag * entry.imag
            solved = solved - entry * load(vector, (k,))
        reciprocal = 1 / simd.sqrt(simd.if_less(pivot, 0, 0, pivot) + floor)
        store(matrix, (i, i), pair(reciprocal, 0))
        store(vector, (i,), solved * reciprocal)
    for i in range(size - 1, -1, -1):
        solved = load(vector, (i,))
        for k in range(i + 1, size):
            solved = solved - conj(load(matrix, (k, i))) * load(vector, (k,))
        store(vector, (i,), solved * load(matrix, (i, i)).real)
