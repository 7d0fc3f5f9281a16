"""Train the networks that priors use."""

from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.io import stores
from distrecon.io.images import read_images
from distrecon.io.inputs import recording
from distrecon.io.outputs.kinds import FILE
from distrecon.io.outputs.output import Output
from distrecon.io.signatures import is_ours
from distrecon.pipeline.profiling import Profiler
from distrecon.planning.resources import own_cores
from distrecon.training.denoiser import DenoiserTraining
from distrecon.training.experts import ExpertTraining
from distrecon.training.icnn import icnn_training
from distrecon.training.loop import Training, train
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
    return _train(training, images, output, resume, overwrite, progress)


def train_foe(
    images: str | Path | None,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Train a field of experts on clean volumes, as `train_denoiser` trains a denoiser.

    Without `images`, it generates its volumes. `options` are `task`, `steps` and `seed`.
    """
    training = ExpertTraining.checked(options, "Options")
    return _train(training, images, output, resume, overwrite, progress)


def train_icnn(
    images: str | Path | None,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Train an input-convex network, as `train_denoiser` trains a denoiser.

    `options` are `task`, `steps`, `seed`, and the network's `depth`, `filters`, `kernel`, `pool`,
    `units`, `skip` and `residual`. The task "volume" trains 3D filters on clean volumes, and
    generates those if there are no `images`.
    """
    training = icnn_training(options, has_images=images is not None)
    return _train(training, images, output, resume, overwrite, progress)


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
    return _train(training, images, output, resume, overwrite, progress)


@own_cores()
def _train(
    training: Training,
    images: str | Path | None,
    output: str | Path,
    resume: bool,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    """Read the images, train, write the weights, and return the summary of the run."""
    notes = Notes()
    target = Output(output, FILE, overwrite)
    checkpoint = Path(f"{target.location}.checkpoint")
    with Profiler() as profiler, recording() as inputs, target.writing(inputs, wait=resume):
        if stores.exists(str(checkpoint)) and not (resume or is_ours(str(checkpoint))):
            raise InputError(
                f"{checkpoint}: the training's checkpoint would replace this, and distrecon did "
                "not write it. Move it away, or choose another output."
            )
        if checkpoint.exists() and not (resume or overwrite):
            raise InputError(
                f"{checkpoint}: an unfinished run left this. Add --resume to go on with it, or "
                "--overwrite to start again."
            )
        if resume and not checkpoint.exists():
            notes.add("There is no checkpoint to resume, so training starts from the beginning.")
        progress("Reading the images", 0, None)
        clean = None if images is None else read_images(stores.normalise(images), notes)
        examples = training.examples(clean, notes)
        target.check()  # now that the inputs are known
        trained = train(examples, training, checkpoint, resume and checkpoint.exists(), progress)
        scores = training.finish(trained, examples, Path(target.staged))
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
