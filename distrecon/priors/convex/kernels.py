"""The Numba kernel for one layer's step in the epigraphical form. `epigraph` has it in torch."""

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import vectorised


@vectorised
def step_layer(
    state: tuple[Floats, Floats, Floats],
    steps: Floats,
    leak: float,
    t: Floats,
    before: Floats,
    wanted: Floats,
    pool: int,
    passed: Floats,
) -> None:
    """Step z, m and u (channel, y, x) in place, and write the extrapolated z's means to `passed`.

    `steps` are those of u, m and z, for each channel. `wanted` is the m that the next layer asks
    for. It and `passed` have cells of `pool` pixels. Only a residual layer has a `before`.
    """
    (z, m, u), alpha, zero = state, np.float32(leak), np.float32(0)
    channels, rows, columns = z.shape
    goal, sums = np.empty(columns, np.float32), np.zeros(columns, np.float32)
    blank = np.zeros(columns, np.float32)
    for c in range(channels):
        for_u, for_m, for_z = steps[0, c], steps[1, c], steps[2, c]
        ratio = for_m / for_u
        upper, lower = ratio / (1 + ratio), ratio * alpha / (1 + ratio * alpha * alpha)
        upper, lower = np.float32(upper), np.float32(lower)
        for y in range(rows):
            if pool == 1:
                goal = wanted[c, y]
            elif y % pool == 0:
                for cell in range(wanted.shape[2]):
                    goal[cell * pool : (cell + 1) * pool] = wanted[c, y // pool, cell]
            zs, ms, us, ts, floor = z[c, y], m[c, y], u[c, y], t[c, y], blank
            if len(before):
                floor = before[c, y]
            for i in range(columns):
                move = for_z * (ms[i] - goal[i])
                zs[i] += move
                sums[i] += zs[i] + move
                ms[i] -= for_m * (zs[i] + move - floor[i])
            for i in range(columns):
                free = us[i] + for_u * ts[i]
                shift = upper * max(free - ms[i], zero) + lower * min(free - alpha * ms[i], zero)
                ms[i] = max(ms[i] + shift, zero)
                us[i] = min(max(free, alpha * ms[i]), ms[i])
            if pool == 1:
                for i in range(columns):
                    passed[c, y, i], sums[i] = sums[i], zero
            elif (y + 1) % pool == 0 or y + 1 == rows:
                for cell in range(passed.shape[2]):
                    mean = sums[cell * pool : (cell + 1) * pool].mean()
                    passed[c, y // pool, cell] = mean / (y % pool + 1)
                sums[:] = zero
