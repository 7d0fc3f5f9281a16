"""One scan of a batch: skip it, resume it or begin it, and say what became of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from distrecon.engines.interrupts import StoppedError
from distrecon.errors import DOUBTED, InputError
from distrecon.exit_codes import explain
from distrecon.feedback import Progress, SilentNotes, listing
from distrecon.io import stores
from distrecon.io.input_digest import input_digest
from distrecon.io.inputs import recording
from distrecon.io.outputs.companions import companion_locations
from distrecon.io.outputs.kinds import VOLUME
from distrecon.io.outputs.output import Output
from distrecon.io.volume import open_volume
from distrecon.modalities.sources import open_source
from distrecon.pipeline.batch.naming import BatchScan
from distrecon.pipeline.batch.sharing import explain_share
from distrecon.pipeline.destinations import OnDisk, places_of
from distrecon.pipeline.reconstruct import run_reconstruction
from distrecon.planning.given_start import GivenStart
from distrecon.settings import Settings
from distrecon.settings.file import shaping_options

Outcome = dict[str, Any]
"""A scan's entry in the batch's summary."""


class BatchOptions(NamedTuple):
    """What the user has asked of every scan."""

    settings: Settings
    settings_file: str | None
    overwrite: bool
    resume: bool

    @property
    def starts_again(self) -> bool:
        """Whether finished volumes and checkpoints count for nothing."""
        return self.overwrite and not self.resume


def settled(scan: BatchScan, options: BatchOptions) -> Outcome | None:
    """Return the outcome of a scan whose volume is there and stays, or None if it has to run."""
    try:
        if options.starts_again or stores.kind_of(scan.output) != "volume":
            return None
        record = open_volume(scan.output).record
        difference = _difference(scan, options.settings, record)
        if options.overwrite and (difference or Output(scan.output, VOLUME, True).has_checkpoint):
            return None
        if difference:
            raise InputError(
                f"{scan.output}: this was made {difference}, and is left as it is. Choose another "
                "folder, or add --overwrite --resume to replace only the volumes that differ."
            )
        companions = companion_locations(scan.output, VOLUME.companions)
        present = {ending: each for ending, each in companions.items() if stores.exists(each)}
        return _succeeded(scan, "skipped", record | places_of(scan.output, present), options)
    except Exception as error:
        return failed(scan, *explain(error))


def run_scan(scan: BatchScan, options: BatchOptions, own: Settings, progress: Progress) -> Outcome:
    """Reconstruct a scan in this process, with the settings `own`. Only a stop is raised."""
    if outcome := settled(scan, options):  # a worker may be lost just after it has published
        return outcome
    try:
        target, goes_on = Output(scan.output, VOLUME, options.overwrite), not options.starts_again
        place = OnDisk(target, goes_on, options.overwrite, options.settings, options.settings_file)
        resume = goes_on and target.has_checkpoint
        summary = run_reconstruction(scan.input, own, place, resume, progress, None).summary
    except StoppedError:
        raise
    except Exception as error:  # whatever it is, it must not cost the other scans
        message, code = explain(error)
        return failed(scan, explain_share(message, own, options.settings), code)
    return _succeeded(scan, "done", summary, options)


def failed(scan: BatchScan, message: str, code: int) -> Outcome:
    """Return the outcome of a scan that did not get its volume."""
    return {**scan._asdict(), "status": "failed", "exit_code": code, "doubts": [], "error": message}


def _succeeded(
    scan: BatchScan, status: str, summary: dict[str, Any], options: BatchOptions
) -> Outcome:
    code = DOUBTED if summary["doubts"] and options.settings.strict else 0
    facts = {"status": status, "exit_code": code, "doubts": summary["doubts"], "result": summary}
    return {**scan._asdict(), **facts}


def _difference(scan: BatchScan, settings: Settings, record: Mapping[str, Any]) -> str | None:
    """Say how a volume's run differs from the one asked for, in words that follow "made"."""
    if "options" not in record:
        return "without a record of its options"
    if record["input"] != scan.input:
        return f"from another input, {record['input']}"
    then, now = record["options"], shaping_options(settings)
    # To give a value that the earlier run chose for itself changes nothing.
    changed = [
        f"--{name.replace('_', '-')} was {then.get(name, 'not given')} and is "
        f"{now.get(name, 'not given')}"
        for name in then | now
        if name not in now or now[name] != then.get(name, record["parameters"].get(name))
    ]
    if changed:
        return f"with other settings ({listing(changed)})"
    with recording() as inputs:
        open_source(scan.input, SilentNotes())
        if settings.initial is not None:
            GivenStart.open(settings.initial)
    is_same = input_digest(inputs) == record["input_digest"]
    return None if is_same else "before the files of its input changed"
