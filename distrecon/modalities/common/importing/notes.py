"""What every import tells the user about the frames and pixels that it could not use."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from distrecon.feedback import counted, listing
from distrecon.io.frame_set import FrameRecord

_MOST_NAMED = 50


def left_out_notes(
    records: Sequence[FrameRecord], reference: str, expected: Collection[str] = ()
) -> Iterator[str]:
    """Yield a note for each reason why frames were left out, and one on bad pixels.

    `reference` names what the frames were divided by, such as "flat". For a reason in `expected`,
    only a few of the frames are named.
    """
    left_out, total = defaultdict(list), counted(len(records), "frame")
    for record in records:
        if record.left_out:
            left_out[record.left_out].append(record.name)
    for reason, names in left_out.items():
        shown = listing(names) if reason in expected else listing(names, _MOST_NAMED)
        yield f"Left out {len(names)} of {total} as {reason}: {shown}."
    if bad := [r.bad_pixels for r in records if r.bad_pixels and not r.left_out]:
        yield (
            f"Gave no weight to {counted(sum(bad), 'pixel')} in {counted(len(bad), 'frame')}: "
            f"saturated, zero, negative or NaN, in the frame or in its {reference}."
        )
