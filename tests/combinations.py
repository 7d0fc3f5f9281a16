"""Every solver, prior, loss and model, and which go together.

`python -m tests.combinations > docs/combinations.md` writes the manual's page.
"""

import itertools

import distrecon
from distrecon.losses import LOSSES
from distrecon.modalities import MODALITIES
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS

MODELS = [(name, model) for name, each in MODALITIES.items() for model in each.models]
EVERY = list(itertools.product(MODELS, SOLVERS, PRIORS, LOSSES))

HEAD = """\
# Combinations

A solver takes each of its priors with each of its losses for that model. A test runs them all, and
writes this page. Any other combination is refused before a frame is read, with what to choose.
[Solvers](solvers.md) and [Priors](priors.md) say what each is for.
"""


def refusal(scan, solver, prior, loss):
    """Return why the settings refuse a combination, or None."""
    options = {"model": scan[1], "solver": solver, "prior": prior, "loss": loss}
    try:
        distrecon.Settings.checked(options, "Options").for_modality(scan[0])
    except distrecon.InputError as error:
        return str(error)
    return None


def page():
    rows = [["`--solver`", "`--prior`", *(f"{name.upper()} `{model}`" for name, model in MODELS)]]
    rows.append(["---"] * len(rows[0]))
    for solver in SOLVERS:
        able = {
            (s, p, loss) for s, v, p, loss in EVERY if v == solver and not refusal(s, v, p, loss)
        }
        priors = [prior for prior in PRIORS if any(prior == each[1] for each in able)]
        losses = {s: [loss for loss in LOSSES if (s, priors[0], loss) in able] for s in MODELS}
        assert able == {(s, p, loss) for s in MODELS for p in priors for loss in losses[s]}
        named = "all" if len(priors) == len(PRIORS) else ", ".join(priors)
        rows.append([f"`{solver}`", named, *(", ".join(losses[s]) or "none" for s in MODELS)])
    return HEAD + "".join(f"\n| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    print(page())
