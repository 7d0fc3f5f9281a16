"""The loop that trains every network."""

import dataclasses
import json
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from distrecon.errors import RunError
from distrecon.feedback import Notes, Progress
from distrecon.io.images import Image
from distrecon.training.checkpoints import TrainingCheckpoint
from distrecon.training.examples import Examples
from distrecon.training.recipes import TrainingModule

_WARM_UP = 40  # steps
_COOL_DOWN = 0.7  # the share of the steps over which the learning rate falls to zero
_SAVE_SECONDS = 30


@dataclasses.dataclass(frozen=True)
class Trained:
    """A trained network's tensors, and the record of the run that its weights file stores."""

    state: dict[str, Tensor]
    recipe: dict[str, Any]
    resumed_from: int


class Training(Protocol):
    """The options of a training run, with the steps that differ from network to network."""

    @property
    def seed(self) -> int:
        """The seed of the initial weights and of the batches."""

    @property
    def recipe(self) -> Any:
        """The hyperparameters: a dataclass that has `steps`, and the `side` of a patch."""

    def model_dump(self) -> dict[str, Any]:
        """Return the options by name."""

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        """Return what to train on, given the user's images, if there are any."""

    def build_module(self) -> TrainingModule:
        """Return a new, untrained network with its loss."""

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return the two tensors that the module's loss takes at this step."""

    def finish(self, trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        """Write the weights file, and return the network's scores on the held-out pictures."""


def train(
    examples: Examples, training: Training, checkpoint: Path, resume: bool, progress: Progress
) -> Trained:
    """Train from the start or from the checkpoint, which is kept up to date on the way."""
    recipe = training.recipe
    with torch.random.fork_rng([]):
        torch.manual_seed(training.seed)
        module = training.build_module()
    device = torch.device("cuda" if torch.cuda.is_available() and module.runs_on_gpus else "cpu")
    optimisers = module.to(device).optimisers()
    run = {**training.model_dump(), **dataclasses.asdict(recipe), "pictures": examples.digest()}
    store = TrainingCheckpoint(checkpoint, json.loads(json.dumps(run)), module, optimisers)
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
        batch = (each.to(device) for each in training.batch(examples, step))
        module.zero_grad()
        module.loss(step, *batch).backward()
        if not math.isfinite(torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)):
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
        return Trained(module.cpu().export(), facts, first)
