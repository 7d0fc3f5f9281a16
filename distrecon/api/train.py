"""Train the networks that priors use."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io import stores
from distrecon.io.images import read_images
from distrecon.io.outputs import FILE, Output
from distrecon.numerics.arrays import CPU
from distrecon.pipeline.profiling import Profiler
from distrecon.priors.convex.weights import ConvexWeights
from distrecon.priors.networks.prior import NetworkPrior
from distrecon.priors.networks.weights import Weights
from distrecon.solvers.learned.weights import write_network
from distrecon.training.denoiser import DenoiserTraining
from distrecon.training.examples import Examples, gather
from distrecon.training.icnn import IcnnTraining
from distrecon.training.loop import Trained, Training, train
from distrecon.training.scores import score, score_critic
from distrecon.training.stepsize import StepTraining


def train_denoiser(
    images: str | Path,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Train a network on clean images or volumes: one, or a folder of them. Write its weights.

    `options` are `prior`, `steps` and `seed`. Until the weights are written, a checkpoint lies
    beside them, from which `resume` goes on.
    """
    training = DenoiserTraining.checked(options, "Options")

    def finish(trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        weights = Weights(training.prior, trained.state, trained.recipe)
        weights.write(path)
        return score(NetworkPrior(weights), examples.held_out)

    return _train(training, finish, images, output, resume, overwrite, progress)


def train_icnn(
    images: str | Path,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Train an input-convex network, as `train_denoiser` trains a denoiser.

    `options` are `task`, `steps`, `seed`, and the network's `depth`, `filters`, `kernel`, `pool`,
    `units`, `skip` and `residual`.
    """
    training = IcnnTraining.checked(options, "Options")

    def finish(trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        weights = ConvexWeights(training, trained.state, trained.recipe)
        weights.write(path)
        return score_critic(weights.network(CPU), training, examples)

    return _train(training, finish, images, output, resume, overwrite, progress)


def train_stepsize(
    images: str | Path,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Train the network of the solver sgp-learned, as `train_denoiser` trains a denoiser.

    `options` are `scaling`, `task`, `steps` and `seed`.
    """
    training = StepTraining.checked(options, "Options")

    def finish(trained: Trained, _: Examples, path: Path) -> dict[str, float]:
        write_network(path, training.scaling, trained.state, trained.recipe)
        return {}

    return _train(training, finish, images, output, resume, overwrite, progress)


def _train(
    training: Training,
    finish: Callable[[Trained, Examples, Path], dict[str, float]],
    images: str | Path,
    output: str | Path,
    resume: bool,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    """`finish` writes the weights, and returns their scores."""
    notes = Notes()
    target = Output(output, FILE, overwrite)
    checkpoint = Path(f"{target.location}.checkpoint")
    with Profiler() as profiler, target.writing():
        if checkpoint.exists() and not (resume or overwrite):
            raise InputError(
                f"{checkpoint}: an unfinished run left this. Add --resume to go on with it, or "
                "--overwrite to start again."
            )
        if resume and not checkpoint.exists():
            notes.add("There is no checkpoint to resume, so training starts from the beginning.")
        progress("Reading the images", 0, None)
        examples = gather(read_images(stores.normalise(images), notes), training.recipe.side, notes)
        trained = train(examples, training, checkpoint, resume and checkpoint.exists(), progress)
        scores = finish(trained, examples, Path(target.staged))
        cost = profiler.reading()
    checkpoint.unlink(missing_ok=True)
    return {
        "output": target.location,
        "recipe": trained.recipe,
        **({"resumed_from": trained.resumed_from} if trained.resumed_from else {}),
        **scores,
        "notes": list(notes),
        **cost,
    }
