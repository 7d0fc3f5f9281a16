"""Which models, solvers, priors and losses go together, stated without the package's help.

`python -m tests.combinations > docs/combinations.md` writes the manual's page.
"""

import itertools
from typing import NamedTuple

ENERGIES = ("tv", "beltrami", "quadratic")
WITH_KNOWN_STEP = (*ENERGIES, "wavelet", "none")
CONVEX = (*ENERGIES, "wavelet", "icnn", "none")
PRIORS = (*ENERGIES, "wavelet", "icnn", "foe", "cnn", "dncnn", "bm3d", "none")

SMOOTH = ("l2", "poisson")
LOSSES = ("l2", "l1", "poisson")


class Model(NamedTuple):
    losses: tuple[str, ...]
    is_linear: bool = True


class Solver(NamedTuple):
    priors: tuple[str, ...]
    losses: tuple[str, ...]
    needs_linear_model: bool = False


# The Poisson loss needs photon counts, which only CT keeps.
MODELS = {
    ("idt", "born"): Model(("l2", "l1")),
    ("idt", "multislice"): Model(("l2", "l1"), is_linear=False),
    ("idt", "thin"): Model(("l2", "l1"), is_linear=False),
    ("ct", "parallel"): Model(LOSSES),
    ("ct", "general"): Model(LOSSES),
    ("odt", "rytov"): Model(("l2", "l1")),
    ("odt", "born"): Model(("l2", "l1")),
    ("odt", "multislice"): Model(("l2", "l1"), is_linear=False),
}

SOLVERS = {
    # A proximal map of the loss, and a denoiser: every loss and every prior has those.
    "ipa-vr": Solver(PRIORS, LOSSES),
    "ipa": Solver(PRIORS, LOSSES),
    "admm": Solver(PRIORS, LOSSES),
    # The loss's gradient, and a denoiser.
    "fista": Solver(PRIORS, SMOOTH),
    "ista": Solver(PRIORS, SMOOTH),
    "sgd": Solver(PRIORS, SMOOTH),
    "red": Solver(PRIORS, SMOOTH),
    # Dual variables or subgradients of both terms, which must therefore be convex functions.
    "pdhg": Solver(CONVEX, LOSSES),
    "subgradient": Solver(CONVEX, LOSSES),
    # The loss's gradient, and the prior's value for a line search.
    "sgp": Solver(CONVEX, SMOOTH),
    # The same with a step for each wavelet coefficient, so the prior must be a sum over those.
    "sgp-learned": Solver(("wavelet", "none"), SMOOTH),
    # Both gradients, and a formula for the longest stable step, which no network has.
    "pde": Solver(WITH_KNOWN_STEP, SMOOTH),
    # The closed form of linear least squares.
    "direct": Solver(("none",), ("l2",), needs_linear_model=True),
}


class Combination(NamedTuple):
    scan: tuple[str, str]
    """The modality and its model."""
    solver: str
    prior: str
    loss: str

    def __str__(self):
        return "-".join([*self.scan, self.solver, self.prior, self.loss])

    @property
    def options(self):
        """The keywords of `reconstruct`."""
        return {
            "model": self.scan[1],
            "solver": self.solver,
            "prior": self.prior,
            "loss": self.loss,
        }

    @property
    def conflicts(self):
        """The pairs of options that do not go together. A valid combination has none."""
        model, solver = MODELS[self.scan], SOLVERS[self.solver]
        agrees = {
            ("solver", "prior"): self.prior in solver.priors,
            ("solver", "loss"): self.loss in solver.losses,
            ("solver", "model"): model.is_linear or not solver.needs_linear_model,
            ("model", "loss"): self.loss in model.losses,
        }
        return {pair for pair, is_fine in agrees.items() if not is_fine}

    @property
    def pairs(self):
        """Its six pairs of choices, each choice as (field, value)."""
        return set(itertools.combinations(self._asdict().items(), 2))


EVERY = list(itertools.starmap(Combination, itertools.product(MODELS, SOLVERS, PRIORS, LOSSES)))
VALID = [each for each in EVERY if not each.conflicts]


def covering_set(candidates):
    """Return a few of these combinations that hold all their pairs of choices, always the same.

    Each is the one that adds the most pairs. Among equals it is the one whose pairs have been
    used least, which spreads the runs evenly over the models and losses.
    """
    pairs, chosen = {each: each.pairs for each in candidates}, []
    uses = dict.fromkeys(set().union(*pairs.values()), 0)

    def merit(combination):
        counts = [uses[pair] for pair in pairs[combination]]
        return counts.count(0), -sum(counts)

    while not all(uses.values()):
        chosen.append(max(candidates, key=merit))
        for pair in pairs[chosen[-1]]:
            uses[pair] += 1
    return chosen


PAGE = """\
# Combinations

A reconstruction rests on four choices. The **model** describes how the sample forms the frames. The
**loss** measures how far the predicted frames are from the measured ones. The **prior** says what a
plausible sample looks like. The **solver** is the algorithm that finds the volume which best
satisfies the loss and the prior together.

The default solver, `ipa-vr`, works with every model, prior and loss. If you choose another, check
it in the two tables below: a combination works if both tables allow it. distrecon refuses any other
combination before it starts to work, and the message says what to choose instead.
[Solvers](solvers.md) and [Priors](priors.md) explain what each choice is good for.

## The priors and losses that each solver takes

A solver takes any prior in its row together with any loss in its row.

{solvers}

The limits follow from what each solver has to compute:

- The `l1` loss has no gradient where the misfit is zero, so the solvers that follow the gradient of
  the loss cannot take it.
- The priors `cnn`, `dncnn` and `bm3d` are denoisers: they clean a volume, but have no formula that
  scores it. The solvers that need such a formula cannot take them.
- The prior `foe` has a formula, but that is not convex, and those solvers rely on convexity.
- `pde` works out its longest stable step from the prior's formula, and cannot do so for the network
  `icnn`.
- `sgp-learned` chooses a step for each wavelet coefficient, so its only prior is `wavelet`.
- `direct` solves a linear least-squares problem by a formula, which in CT is filtered
  back-projection. That leaves no room for a prior or for another loss.

## The losses and solvers that each model takes

Every model takes every prior. The rows for ODT hold for a sample that turns, and for scanned
illumination.

{models}

The `poisson` loss needs photon counts. A CT scan keeps them, whereas IDT and ODT frames are stored
relative to their background. The models [`multislice`](multislice.md) and
[`thin`](upsampling.md) are not linear, so `direct` cannot solve them.

## How this is tested

The tests check that distrecon accepts every combination that these tables allow, and refuses every
other. They also reconstruct simulated scans with enough combinations that every two choices which
go together meet at least once. Each of those runs must end nearer to the true sample than it began.
The command `python -m tests.combinations` prints this page from the tables that the tests use.
"""


def page():
    """Return the text of docs/combinations.md."""

    def named(some, every, noun):
        missing = [name for name in every if name not in some]
        if len(missing) > 1:
            return ", ".join(f"`{name}`" for name in some)
        return f"every {noun}" + "".join(f" except `{name}`" for name in missing)

    def table(head, rows):
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))

    def listed(names):
        return ", ".join(f"`{name}`" for name in names)

    solvers = [
        [f"`{name}`", named(solver.priors, PRIORS, "prior"), listed(solver.losses)]
        for name, solver in SOLVERS.items()
    ]
    models = [
        [
            *(scan[0].upper(), f"`{scan[1]}`", listed(model.losses)),
            named({each.solver for each in VALID if each.scan == scan}, SOLVERS, "solver"),
        ]
        for scan, model in MODELS.items()
    ]
    return PAGE.format(
        solvers=table(["`--solver`", "`--prior`", "`--loss`"], solvers),
        models=table(["scan", "`--model`", "`--loss`", "`--solver`"], models),
    )


if __name__ == "__main__":
    print(page(), end="")
