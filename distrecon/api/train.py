"""Train the networks that priors use."""

from pathlib import Path
from typing import Any

from distrecon.data import stores
from distrecon.data.images import read_images
from distrecon.data.outputs import FILE, Output
from distrecon.engines.meter import Meter
from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, silent
from distrecon.priors.networks.prior import NetworkPrior
from distrecon.priors.networks.weights import Weights
from distrecon.training.denoiser import DenoiserTraining, train
from distrecon.training.examples import gather
from distrecon.training.scores import score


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
    training, notes = DenoiserTraining.checked(options, "Options"), Notes()
    target = Output(output, FILE, overwrite)
    if stores.is_url(target.location):
        raise InputError(f"{output}: weights are written to a local file. Give a path.")
    checkpoint = Path(f"{target.location}.checkpoint")
    with Meter() as meter, target.writing():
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
        weights = Weights(training.prior, trained.state, trained.recipe)
        weights.write(Path(target.staged))
        scores = score(NetworkPrior(weights), examples.held_out)
        cost = meter.reading()
    checkpoint.unlink(missing_ok=True)
    return {
        "output": target.location,
        "recipe": trained.recipe,
        **({"resumed_from": trained.resumed_from} if trained.resumed_from else {}),
        **scores,
        "notes": list(notes),
        **cost,
    }
