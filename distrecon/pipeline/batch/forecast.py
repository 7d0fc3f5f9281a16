"""What `plan` says of a batch."""

from collections.abc import Sequence
from typing import Any

from distrecon.engines.launch import open_machines
from distrecon.exit_codes import explain
from distrecon.feedback import Notes, logger
from distrecon.modalities.sources import Location
from distrecon.pipeline.batch.naming import named_inputs
from distrecon.pipeline.batch.run import summarise
from distrecon.pipeline.batch.sharing import explain_share, worker_settings
from distrecon.pipeline.forecast import forecast
from distrecon.planning.resources import own_cores
from distrecon.settings import Settings


def forecast_batch(sources: Sequence[Location], settings: Settings) -> dict[str, Any]:
    """Return each scan's plan for one worker's share of a machine, and the time that all take."""
    named, scans = named_inputs(sources), []
    with open_machines(settings, notes := Notes()) as found:
        resources = found.limited_to(len(named))
    own, busy_seconds = worker_settings(settings, resources), [0.0] * max(resources.workers, 1)
    for number, (name, location) in enumerate(named.items(), 1):
        logger.info(f"Scan {number} of {len(named)}: {name}")
        try:
            with own_cores(most=resources.threads):
                plan = forecast(location, own)
        except Exception as error:  # as in the run
            message, code = explain(error)
            outcome = {"exit_code": code, "error": explain_share(message, own, settings)}
        else:
            outcome = {"exit_code": 0, "result": plan}
            busy_seconds[busy_seconds.index(min(busy_seconds))] += plan["seconds"]
        scans.append({"name": name, "input": location, **outcome})
    totals = {"workers": resources.workers, "seconds": max(busy_seconds), "notes": list(notes)}
    return summarise(scans) | totals
