import numpy as np
from numba import njit

from distrecon.numerics import simd
from distrecon.numerics.cholesky import solve_hermitian
from distrecon.numerics.simd import LANES


def as_lanes(values):
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis=-2), np.float32)


def test_the_phasor_is_exact_to_rounding_over_many_turns():
    @njit
    def phasors(turns, out):
        for i in range(len(turns)):
            simd.store_complex64(out, (i,), simd.phasor(simd.load_real(turns, (i,))))

    turns = np.linspace(-40, 40, 1000 * LANES, dtype=np.float32).reshape(-1, LANES)
    out = np.empty(turns.shape, np.complex64)
    phasors(turns, out)
    np.testing.assert_allclose(out, np.exp(2j * np.pi * turns.astype(float)), atol=4e-7)


def test_each_lane_solves_its_own_system():
    generator = np.random.default_rng(0)
    a, b = (generator.normal(size=(*s, 2)) @ [1, 1j] for s in ((LANES, 5, 3), (LANES, 5)))
    gram = a @ a.conj().mT  # singular, so the ridge matters
    matrix, vector = as_lanes(gram.transpose(1, 2, 0)), as_lanes(b.T)
    solve_hermitian(matrix, 0.5, vector, 5)
    expected = np.linalg.solve(gram + 0.5 * np.eye(5), b[..., None])[..., 0]
    np.testing.assert_allclose(vector, as_lanes(expected.T), atol=1e-4)
