"""Whether a run may go on from a checkpoint."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, cast

from distrecon.engines.checkpointer import VOLUME
from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io import checkpoints
from distrecon.io.checkpoints import START_AGAIN, Checkpoint, CheckpointStore
from distrecon.io.dataset import Dataset
from distrecon.io.frame_set import FrameSet
from distrecon.io.outputs.work_folder import WorkFolder
from distrecon.modalities import MODALITIES
from distrecon.operators.factors import Factors
from distrecon.planning.plan import Plan, Region
from distrecon.planning.stored_start import StoredStart
from distrecon.priors.networks.weights import shipped_with
from distrecon.settings import Settings
from distrecon.settings.runs import MACHINES

_FACTORS = "factors"
_RING_RULE = "ring_rule"  # it is 1, or missing, in a run that release 0.1 began
STREAMED = "streamed"  # whether the run reads the raw frames, without importing them
_LIMITS = ("iterations", "tolerance")  # they say where to stop, and do not change the way there
# These follow from the usable frames.
_UNTIL_IMPORT = ("block_size", "minibatch", "iterations")


def identify(plan: Plan, frames: FrameSet) -> dict[str, Any]:
    """Return all that shapes a run's result, as far as it is known before or after the import."""
    decided, settings = plan.parameters(), plan.settings
    identity = {name: decided[name] for name, _ in settings if name not in {*MACHINES, "strict"}}
    trained: Any = settings.build_solver() if settings.solver_has_weights else plan.prior
    identity["weights"] = trained and trained.digest
    identity |= {_FACTORS: plan.factors.model_dump(), _RING_RULE: 2}
    if frames.is_imported:
        return {"data": cast(Dataset, frames).digest, **identity}
    unknown = *_UNTIL_IMPORT, *plan.options.found_by_import
    return {name: value for name, value in identity.items() if name not in unknown}


def saved_identity(work: str) -> dict[str, Any]:
    """Return the identity of the run whose checkpoint lies in `work`. It is empty if none does."""
    saved = (store.saved() for store in checkpoints.stores_in_use(work))
    return next((each.run for each in saved if each), {})


def is_of_first_release(work: str) -> bool:
    """Return whether `work` holds the checkpoint of a run that release 0.1 began."""
    return bool(identity := saved_identity(work)) and identity.get(_RING_RULE, 1) == 1


def with_saved_choices(settings: Settings, modality: str, work: str) -> Settings:
    """Return the settings, with what the checkpoint's run has chosen as their defaults."""
    identity = saved_identity(work)
    saved = Settings.checked({"regions": identity.get("regions")}, work)
    if settings.distribute == "volume" and saved.regions not in (None, (1, 1)):
        raise InputError(
            f"{work}: this checkpoint was made in regions, which cannot go on as shards. Drop "
            f"--distribute volume, or {START_AGAIN}"
        )
    choices: dict[str, Any] = {"regions": settings.regions or saved.regions}
    # An earlier release may have made it with choices that are no longer the defaults.
    if identity.get("solver") == settings.solver:
        choices["solver"] = settings.solver  # which now counts as given
    if identity and "relaxation" not in settings.model_fields_set:
        choices["relaxation"] = identity.get("relaxation")
    if identity.get("prior") == settings.prior:
        choices["prior"] = settings.prior  # which now counts as given
        if not settings.weights:
            choices["weights"] = shipped_with(str(settings.prior), identity.get("weights"))
    for kind in MODALITIES[modality].models.values() if identity else ():
        earlier = kind.options.of_first_release.items()
        unset = (each for each in earlier if each[0] not in settings.model_fields_set)
        choices |= {name: identity.get(name, value) for name, value in unset}
    if identity.get(STREAMED):  # only this process can go on in that way
        choices |= {"workers": 0, "cluster": None}
    return settings.model_copy(update=choices)


def with_saved_factors(plan: Plan, work: str) -> Plan:
    """Return the plan with the defaults that its checkpoint, if it has one, was made with."""
    if not (identity := saved_identity(work)):
        return plan
    return plan.with_factors(Factors.checked(identity.get(_FACTORS, {}), work))


def take_up(
    plan: Plan, identity: dict[str, Any], work: WorkFolder, is_repaired: bool, notes: Notes
) -> tuple[Plan, int | None]:
    """Return the plan of a resumed run, and the iteration that it goes on from, if any.

    Release 0.1 repaired less in the frames, and kept some grids narrower. Where that makes a
    difference, its checkpoint's volume becomes the start of a new run. This completes `identity`.
    """
    if is_of_first_release(work.location):
        identity[_RING_RULE] = 1
        has_other_frames = saved_identity(work.location)["data"] != identity["data"]
        if is_repaired if has_other_frames else not _has_the_same_grid(plan, work.location):
            notes.add(
                "This release reads the frames differently, or has a wider grid, than the one that "
                "wrote the checkpoint. So a new run starts from the checkpoint's volume."
            )
            regions = [_starting_from(n, region, work) for n, region in enumerate(plan.regions)]
            work.discard_checkpoint()
            return replace(plan, regions=tuple(regions)), None
    if (iteration := check_resume(plan, identity, work.location)) is None:
        notes.add("There is no checkpoint to resume, so this starts from the beginning.")
    return plan, iteration


def _has_the_same_grid(plan: Plan, work: str) -> bool:
    sizes = {"x": plan.model.volume_shape[2:], VOLUME: plan.model.finished_size}
    saved = (cast(Checkpoint, store.saved()).arrays for store in checkpoints.stores_in_use(work))
    return all(each[name].shape[2:] == sizes[name] for each in saved for name in {*sizes} & {*each})


def _starting_from(number: int, region: Region, work: WorkFolder) -> Region:
    """Return the region with a copy of its checkpoint's volume, if it was being solved."""
    store, copies = checkpoints.store_of(work.location, number), f"{work.scratch}/starts"
    x = (saved := store.saved()) and saved.arrays.get("x")
    if not x or x.shape[:2] != region.model.volume_shape[:2]:
        return region
    return region._replace(initial=StoredStart.copied(store, x, CheckpointStore(copies), number))


def check_resume(plan: Plan, identity: dict[str, Any], work: str) -> int | None:
    """Refuse another run's checkpoint. Returns the furthest iteration, if there is a checkpoint."""
    iterations = []
    for store in checkpoints.stores_in_use(work):
        if (saved := store.saved()) is None:
            continue
        then = {**plan.options.of_first_release, **saved.run}
        _compare(identity, then, () if saved.finished else _LIMITS, store)
        if saved.iteration > identity.get("iterations", saved.iteration):
            raise InputError(
                f"{store.location}: this checkpoint is at iteration {saved.iteration}, beyond "
                f"--iterations {identity['iterations']}. Raise that, or {START_AGAIN}"
            )
        iterations.append(saved.iteration)
    return max(iterations, default=None)


def _compare(
    now: dict[str, Any], then: dict[str, Any], free: Collection[str], store: CheckpointStore
) -> None:
    then = {**Settings().model_dump(mode="json"), **then}  # an option may be newer than it
    free = *free, _FACTORS, _RING_RULE  # the run has taken the checkpoint's
    if then.get("weights") is None:  # earlier releases kept no digest of a user's module
        free = *free, "weights"
    changed = [name for name in now if name not in free and now[name] != then.get(name)]
    if "data" in changed:
        raise store.other_data()
    if changed == ["weights"]:
        raise InputError(
            f"{store.location}: this checkpoint was made with other weights in its network. Give "
            f"the same ones, or {START_AGAIN}"
        )
    if changed:
        differences = "; ".join(
            f"--{name.replace('_', '-')} was {then.get(name)} and is {now[name]}"
            for name in changed
        )
        raise InputError(
            f"{store.location}: this checkpoint was made with other settings: {differences}. "
            f"Give the same ones, or {START_AGAIN}"
        )
