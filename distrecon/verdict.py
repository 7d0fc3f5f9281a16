"""A reconstruction's summary in sentences, for the terminal and the report alike."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from distrecon.feedback import counted, in_bytes

_STOPS = {
    "tolerance": "converged",
    "iterations": "stopped at the limit",
    "callback": "was stopped by its callback",
    "no_signal": "found no signal",
}
_NEAR_THE_NOISE, _ABOVE_THE_NOISE = 1.5, 2.5


def verdict(run: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences. The doubts themselves are not among them."""
    ending = f"{_STOPS[run['stop_reason']]} after {counted(run['iterations'], 'iteration')}"
    if _is_direct(run) and run["stop_reason"] != "no_signal":
        ending = "solved for the volume directly"
    yield (
        f"Used {run['frames_used']:,} of {counted(run['frames'], 'frame')}, and {ending} "
        f"({run['seconds']:.1f} s, {in_bytes(run['peak_memory_bytes'])})."
    )
    yield from describe_axis(run["parameters"].get("centre"), run.get("calibration"))
    yield from _describe_microscope(run.get("calibration") or {})
    if "strength_search" in run:
        yield f"Held-out frames chose the strength {run['parameters']['strength']:g}."
    if "regions" in run:
        yield f"It was solved in {len(run['regions'])} regions ({run['parameters']['regions']})."
    if run.get("checked_share") == 0:
        yield "The fit was not checked, because that needs the whole volume in memory."
    elif "checked_share" in run:
        yield f"The fit was checked on {run['checked_share']:.0%} of the slices."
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
    if ratio := run.get("misfit_over_noise"):
        size = f"{ratio:.1f}" if ratio < 100 else "over 100"
        yield f"The misfit is {size} times the noise{_judgement(run, ratio)}."
    if doubts := run.get("doubts"):
        yield f"The volume may be wrong: the run has {counted(len(doubts), 'doubt')}."


def _is_direct(run: Mapping[str, Any]) -> bool:
    return bool(run["parameters"].get("solver") == "direct")


def _judgement(run: Mapping[str, Any], ratio: float) -> str:
    """Say what to make of the misfit, in words that go on from its size."""
    if run["doubts"]:
        return ", which is poor" if ratio > _ABOVE_THE_NOISE else ", but a wrong volume can fit too"
    if ratio < _NEAR_THE_NOISE:
        return ", which is good"
    if _is_direct(run):
        return ". A direct solution does not seek the closest fit, and the default solver does"
    if "strength_search" in run:
        return ". The closer fit of a lower strength did not predict the held-out frames better"
    if ratio < _ABOVE_THE_NOISE:
        return ", which is fair. A lower --strength would fit more closely"
    if run["stop_reason"] == "iterations":
        return ", which is high. More --iterations may lower it"
    return (
        ". That is usual for frames with little noise, in which the limits of the model show. "
        "Lower --strength only if you can see the sample in the report's misfit"
    )


def describe_axis(centre: float | None, calibration: Mapping[str, Any] | None) -> Iterator[str]:
    """Say where the rotation axis is, if there is one, and whether that was measured."""
    if centre is None:
        return
    if calibration is None or calibration.get("centre") == centre:
        yield f"The rotation axis is at column {centre:g}."
    else:
        yield f"The rotation axis is taken to be at column {centre:g}."
    if calibration and (tilt := calibration.get("axis_tilt_deg")) is not None:
        yield f"It leans by {abs(tilt):.2f}°."


def _describe_microscope(found: Mapping[str, Any]) -> Iterator[str]:
    if "optics" not in found:
        return
    whose = f"The calibration of {found['source']}" if "source" in found else "The calibration"
    if not found["applied"]:
        yield f"{whose} confirmed no fault, so the pupil and the LEDs were taken as given."
    elif found["misfit_ratio"] is None:
        yield f"{whose} set the brightness of the dark-field frames, and left the pupil as given."
    else:
        aberration, shift = (
            math.hypot(*found["aberration_rad"].values()),
            math.hypot(*found["shift_na"]),
        )
        yield (
            f"{whose} corrected {aberration:.2f} rad rms of aberration, and a board that is turned "
            f"by {found['rotation_deg']:.1f}° and shifted by {shift:.3f} NA."
        )


def _percent(share: float) -> str:
    """Show enough digits to tell a share from all."""
    return f"{share:.{1 if share < 0.99 else 2 if share < 0.999 else 3}%}"
