"""What the compiler makes of each Triton kernel, and a model of its least time on an A100.

It needs no GPU. The model counts the bytes that must cross the memory bus if the cache catches all
reuse, and the arithmetic of the innermost loops. No GPU has confirmed it.
"""

from collections.abc import Iterator

from benchmarks.harness import Figure
from tests.triton_compiler import compile_all

CAPABILITIES = (80, 90)
A100_BYTES, A100_OPERATIONS = 1.555e12, 19.5e12  # a second, in float32, by NVIDIA's data sheet

_FRAMES, _SLICES, _VIEWS = 16, 32, 32
_TRIANGLE = _FRAMES * (_FRAMES + 1) // 2
_LEVELS = 1 + 1 / 8 + 1 / 64
# The bytes and the operations for one voxel. Born has a frequency for two pixels, with two sides.
COSTS = {
    "Born forward": (8, 8 * _FRAMES),
    "Born adjoint": (16, 8 * _FRAMES),
    "Born proximal map": (
        24 + 3 * 8 * _TRIANGLE / (2 * _SLICES),
        16 * _FRAMES + (140 * _TRIANGLE + 8 * _FRAMES**3 / 6) / (2 * _SLICES),
    ),
    "parallel beam forward": (4, 6 * _VIEWS),
    "parallel beam adjoint": (8, 4 * _VIEWS),
    "cone beam forward": (4, 32 * _VIEWS),
    "cone beam adjoint": (8, 32 * _VIEWS),
    # With as many views as columns, a voxel has 2 cells of the fine grid and 0.75 points.
    "gridding forward": (16 + 0.75 * 24, 0.75 * (5 * 36 + 12 * 8)),
    "gridding adjoint": (16 + 0.75 * 32, 0.75 * 4 * (4 * 16**2 + 32 * 8)),
    "foe gradient": (4 * (2 * 27 + 14) * _LEVELS, (4 * 32 * (32 + 16) + 250) * _LEVELS),
    "tv proximal map": (4 * (7 + 4 * 18), 11 + 4 * 59),
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for capability in CAPABILITIES:
        for each in compile_all(capability):
            yield Figure(f"{each.name}, sm_{capability}: registers", each.registers)
            yield Figure("  spilled", each.spilled_bytes, "B", at_most=0)
    for name, (size, operations) in COSTS.items():
        seconds = max(size / A100_BYTES, operations / A100_OPERATIONS)
        yield Figure(f"{name}: bytes for a voxel", size, "B")
        yield Figure("  operations for a voxel", operations)
        yield Figure("  model: least time for 10⁹ voxels on an A100", 1e12 * seconds, "ms")
