"""Train a denoising network on clean pictures, to which it adds white noise."""

import dataclasses
import json
import math
import time
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from distrecon.errors import RunError
from distrecon.feedback import Progress
from distrecon.training.checkpoints import Checkpoint
from distrecon.training.examples import Examples
from distrecon.training.trainees import TRAINEES, Recipe
from distrecon.validation import Record, Whole, one_of

_WARM_UP = 40  # steps
_COOL_DOWN = 0.7  # the share of the steps over which the learning rate falls to zero
_SAVE_SECONDS = 30


class DenoiserTraining(Record):
    """The keyword options of `train_denoiser`."""

    prior: Annotated[str, one_of(TRAINEES)] = "cnn"
    steps: Whole | None = Field(None, ge=1)
    """By default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> Recipe:
        """What the run does."""
        usual = TRAINEES[self.prior].recipe
        return dataclasses.replace(usual, steps=self.steps or usual.steps)


@dataclasses.dataclass(frozen=True)
class Trained:
    """A network's state, and how it came about."""

    state: dict[str, Tensor]
    recipe: dict[str, Any]
    resumed_from: int


def train(
    examples: Examples,
    training: DenoiserTraining,
    checkpoint: Path,
    resume: bool,
    progress: Progress,
) -> Trained:
    """Train from the start or from the checkpoint, which is kept up to date on the way."""
    recipe = training.recipe
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with torch.random.fork_rng([]):
        torch.manual_seed(training.seed)
        trainee = TRAINEES[training.prior]().to(device)
    optimisers = trainee.optimisers()
    run = {**training.model_dump(), **dataclasses.asdict(recipe), "pictures": examples.digest()}
    store = Checkpoint(checkpoint, json.loads(json.dumps(run)), trainee, optimisers)
    first, seconds = store.load() if resume else (0, 0.0)
    # Only now, because loading replaces the groups.
    peaks = [(group, group["lr"]) for each in optimisers for group in each.param_groups]

    saved_at = time.monotonic()
    started = saved_at - seconds
    for step in range(first, recipe.steps):
        progress("Training", step, recipe.steps)
        for group, peak in peaks:
            cooling = (1 - step / recipe.steps) / _COOL_DOWN
            group["lr"] = peak * min(1, (step + 1) / _WARM_UP, cooling)
        noisy, noise = examples.draw(recipe, training.seed, step)
        trainee.zero_grad()
        trainee.loss(step, noisy.to(device), noise.to(device)).backward()
        if not math.isfinite(torch.nn.utils.clip_grad_norm_(trainee.parameters(), 1.0)):
            raise RunError(f"Training diverged at step {step + 1}. Try another --seed.")
        for optimiser in optimisers:
            optimiser.step()
        if step == 0 or time.monotonic() - saved_at > _SAVE_SECONDS:
            store.save(step + 1, time.monotonic() - started)
            saved_at = time.monotonic()
    progress("Training", recipe.steps, recipe.steps)

    cost = {"seconds": round(time.monotonic() - started), "threads": torch.get_num_threads()}
    facts = {**store.run, "picture_count": len(examples.fitted), **cost}
    with torch.no_grad():
        return Trained(trainee.cpu().export(), facts, first)
