"""What every import tells the user about the frames and pixels that it could not use."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from distrecon.feedback import Doubt, Notes, counted, listing
from distrecon.io.frame_set import FrameRecord

_MOST_NAMED = 50
_MANY_ZINGERS = 0.02  # of the pixels


def report_zingers(counts: Sequence[int], pixels: int, notes: Notes) -> None:
    """Say how many zingers and hot pixels there were in frames of so many pixels each."""
    if not (total := sum(counts)):
        return
    frames = counted(sum(map(bool, counts)), "frame")
    notes.add(f"Gave no weight to zingers or hot pixels: {total:,} in {frames}.")
    if (share := total / (pixels * len(counts))) > _MANY_ZINGERS:
        message = f"{share:.1%} of the pixels are zingers, so some have probably been missed."
        notes.doubt(Doubt("outliers", f"{message} Use --loss l1."))


def left_out_notes(
    records: Sequence[FrameRecord], reference: str, apart: Collection[str] = ()
) -> Iterator[str]:
    """Yield a note for each reason why frames were left out, and one on bad pixels.

    `reference` names what the frames were divided by, such as "flat". The reasons in `apart` get
    no note.
    """
    left_out, total = defaultdict(list), counted(len(records), "frame")
    for record in records:
        if record.left_out and record.left_out not in apart:
            left_out[record.left_out].append(record.name)
    for reason, names in left_out.items():
        yield f"Left out {len(names)} of {total} as {reason}: {listing(names, _MOST_NAMED)}."
    if bad := [r.bad_pixels for r in records if r.bad_pixels and not r.left_out]:
        yield (
            f"Gave no weight to {counted(sum(bad), 'pixel')} in {counted(len(bad), 'frame')}: "
            "saturated, zero, negative, NaN or far out of range, in the frame or in its "
            f"{reference}."
        )
