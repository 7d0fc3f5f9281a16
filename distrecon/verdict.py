"""A reconstruction's summary in sentences, for the terminal and the report alike."""

from collections.abc import Iterator, Mapping
from typing import Any

from distrecon.feedback import counted, in_bytes

_STOPS = {
    "tolerance": "converged",
    "iterations": "stopped at the limit",
    "no_signal": "found no signal",
}


def verdict(run: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences."""
    yield (
        f"Used {run['frames_used']:,} of {counted(run['frames'], 'frame')}, and "
        f"{_STOPS[run['stop_reason']]} after {counted(run['iterations'], 'iteration')} "
        f"({run['seconds']:.1f} s, {in_bytes(run['peak_memory_bytes'])})."
    )
    if (centre := run["parameters"].get("centre")) is not None:
        yield f"The rotation axis is at column {centre:g}."
    if "strength_search" in run:
        yield f"Held-out frames chose the strength {run['parameters']['strength']:g}."
    if "regions" in run:
        yield f"It was solved in {len(run['regions'])} regions ({run['parameters']['regions']})."
    if shards := run.get("shard_traffic_bytes"):
        sent = in_bytes(run["traffic_bytes"])
        yield f"It was solved in {counted(len(shards), 'shard')}, which exchanged {sent}."
    if "resumed_from" in run:
        yield f"It went on from the checkpoint at iteration {run['resumed_from']}."
    for key, frames in (("fit_explained", "fitted"), ("holdout_explained", "held-out")):
        if run.get(key) is not None:
            share = _percent(run[key])
            yield f"The volume explains {share} of the variance of the {frames} frames."
    if "residual" in run:
        yield f"The fixed-point residual is {run['residual']:.3g}."


def _percent(share: float) -> str:
    """Show enough digits to tell a share from all."""
    return f"{share:.{1 if share < 0.99 else 2 if share < 0.999 else 3}%}"
