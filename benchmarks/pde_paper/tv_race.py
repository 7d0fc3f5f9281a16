"""TV denoising of 512² to within 0.1% of the least energy, beside four other methods.

Ours is the whole of `distrecon.denoise`. The paper's two baselines get their best knobs. Each
method's count of iterations is found first, and then exactly that many are timed.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

import distrecon
from benchmarks.harness import Figure, race
from benchmarks.pde_paper.baselines import PrimalDual, SplitBregman
from benchmarks.pictures import set12, with_noise
from distrecon.priors.variational.differences import Differences

GOAL = 1e-3
MOST_ITERATIONS = 2**14
NABLA = Differences(0.0, 1.0, 1.0)

Method = Callable[[int], np.ndarray]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    noisy = with_noise(set12(8), 0.1)
    for fidelity in (7000, 1000):
        yield from _race(noisy, fidelity)


def _race(noisy: np.ndarray, fidelity: float) -> Iterator[Figure]:
    weight = len(noisy) / fidelity

    def baseline(kind: type, *knobs: float, **others: float) -> Method:
        return lambda n: kind(noisy[None], weight, NABLA, *knobs, **others)(noisy[None], n)[0]

    def energy(x: np.ndarray) -> float:
        x = x.astype(np.float64)
        steps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.square(x - noisy).sum() / 2 + weight * np.hypot(*steps).sum()

    least = energy(baseline(PrimalDual, 1.0, gain=0.3)(6000))
    pde = functools.partial(distrecon.denoise, noisy, prior="tv", fidelity=fidelity, tolerance=0)
    methods: dict[str, list[Method]] = {
        "pde": [lambda n: pde(iterations=n).values],
        "primal-dual": [baseline(PrimalDual, 1.0, gain=gain) for gain in (0.25, 0.5, 1)],
        "split Bregman": [baseline(SplitBregman, k * weight) for k in (10, 20, 40)],
        "Chambolle": [lambda n: denoise_tv_chambolle(noisy, weight, eps=0, max_num_iter=n)],
        # Its weight multiplies the whole square, where ours multiplies half.
        "Bregman": [lambda n: denoise_tv_bregman(noisy, 1 / weight, max_num_iter=n, eps=0)],
    }
    timed = {}
    for name, variants in methods.items():
        trials = [(*_needed(each, lambda x: energy(x) / least - 1), each) for each in variants]
        excess, count, method = min(trials, key=lambda trial: (max(trial[0], GOAL), trial[1]))
        timed[name] = functools.partial(method, count)
        if excess > GOAL:
            yield Figure(f"λ = {fidelity}, {name} stalls after {count}, over by", 100 * excess, "%")
            del timed[name]
    seconds = race(timed, rounds=3)
    for name, time in seconds.items():
        yield Figure(f"λ = {fidelity}, {name}: {timed[name].args[0]} iterations", time, "s")
    peer = min(seconds.get(name, math.inf) for name in ("Chambolle", "Bregman"))
    yield Figure("  sooner than scikit-image by", peer / seconds["pde"], "×", at_least=5)


def _needed(method: Method, excess: Callable[[np.ndarray], float]) -> tuple[float, int]:
    """Return the excess of energy and the iterations: the fewest that meet the goal, if any do."""
    count, before, now = 16, math.inf, excess(method(16))
    while now > GOAL:
        if now > 0.95 * before or count >= MOST_ITERATIONS:
            return now, count
        count, before, now = 2 * count, now, excess(method(2 * count))
    if before < math.inf:  # the excess falls as a power of the count
        count = int(count / 2 ** (math.log(GOAL / now) / math.log(before / now)) * 0.97)
    while (now := excess(method(count))) > GOAL:
        count = math.ceil(1.03 * count)
    return now, count
