"""Whether a run may go on from a checkpoint."""

import hashlib
from collections.abc import Collection
from typing import Any

from distrecon.errors import InputError
from distrecon.io import checkpoints
from distrecon.io.checkpoints import START_AGAIN, CheckpointStore
from distrecon.io.dataset import Dataset, Scan
from distrecon.pipeline.region_result import SEARCH, Search
from distrecon.planning.plan import Plan
from distrecon.priors.convex.prior import Icnn
from distrecon.priors.networks.prior import NetworkPrior
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.settings import Settings
from distrecon.settings.runs import MACHINES
from distrecon.solvers.learned.network import StepNetwork

_LIMITS = ("iterations", "tolerance")  # they say where to stop, and do not change the way there
# These follow from the usable frames.
_UNTIL_IMPORT = ("data", "block_size", "minibatch", "iterations", "centre")


def identify(plan: Plan, source: Dataset | Scan) -> dict[str, Any]:
    """Return all that shapes a run's result, as far as it is known."""
    decided, prior = plan.parameters(), plan.job.prior
    run = {name: decided[name] for name in Settings.model_fields if name not in MACHINES}
    run["weights"] = prior.digest if isinstance(prior, NetworkPrior | Icnn) else None
    if isinstance(steps := getattr(plan.settings.build_solver(), "network", None), StepNetwork):
        run["weights"] = fingerprint(steps.state_dict())
    if not isinstance(source, Dataset):
        return {name: value for name, value in run.items() if name not in _UNTIL_IMPORT}
    contents = source.contents.model_dump_json(include={"geometry", "frames"})
    return {"data": hashlib.sha256(contents.encode()).hexdigest(), **run}


def with_saved_regions(settings: Settings, work: str) -> Settings:
    """Return the settings, with the checkpoint's regions in place of those the memory asks for."""
    for shelf in checkpoints.stores_in_use(work)[:1]:
        if settings.regions is None and (saved := shelf.saved()):
            regions = Settings.checked(
                {"regions": saved.run.get("regions")}, shelf.location
            ).regions
            return settings.model_copy(update={"regions": regions})
    return settings


def saved_search(work: str) -> Search | None:
    """Return how the checkpoint's strength was chosen, if it was."""
    for shelf in checkpoints.stores_in_use(work)[:1]:
        if (saved := shelf.saved()) and SEARCH in saved.run:
            return Search.checked(saved.run[SEARCH], shelf.location)
    return None


def check_resume(run: dict[str, Any], work: str) -> int | None:
    """Refuse another run's checkpoint. Returns the furthest iteration, if there is a checkpoint."""
    iterations = []
    for shelf in checkpoints.stores_in_use(work):
        if (saved := shelf.saved()) is None:
            continue
        _compare(run, saved.run, () if saved.finished else _LIMITS, shelf)
        if saved.iteration > run.get("iterations", saved.iteration):
            raise InputError(
                f"{shelf.location}: this checkpoint is at iteration {saved.iteration}, beyond "
                f"--iterations {run['iterations']}. Raise that, or {START_AGAIN}"
            )
        iterations.append(saved.iteration)
    return max(iterations, default=None)


def other_data(shelf: CheckpointStore) -> InputError:
    """Return the error for a checkpoint of other frames."""
    return InputError(
        f"{shelf.location}: this checkpoint was made from other data: the frames or their geometry "
        f"differ. Give the same input, or {START_AGAIN}"
    )


def _compare(
    now: dict[str, Any], then: dict[str, Any], free: Collection[str], shelf: CheckpointStore
) -> None:
    then = {**Settings().model_dump(mode="json"), **then}  # an option may be newer than it
    changed = [name for name in now if name not in free and now[name] != then.get(name)]
    if "data" in changed:
        raise other_data(shelf)
    if changed:
        differences = "; ".join(
            f"--{name.replace('_', '-')} was {then.get(name)} and is {now[name]}"
            for name in changed
        )
        raise InputError(
            f"{shelf.location}: this checkpoint was made with other settings: {differences}. "
            f"Give the same ones, or {START_AGAIN}"
        )
