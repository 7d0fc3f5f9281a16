"""How a long command keeps its user informed."""

import logging
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, Protocol

logger = logging.getLogger("distrecon")

_NAMES_SHOWN = 8
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


class Progress(Protocol):
    """A function that is told how far a stage of the work has come."""

    def __call__(self, stage: str, done: int, total: int | None, /) -> None:
        """Receive a report. `total` is None while it is unknown."""


def silent(stage: str, done: int, total: int | None, /) -> None:
    """Show no progress."""


def renamed(progress: Progress, stage: str) -> Progress:
    """Report all stages of some work under one name."""
    return lambda _, done, total: progress(stage, done, total)


DoubtKind = Literal[
    "frame-order",
    "angles",
    "axis",
    "geometry",
    "illumination",
    "pixel-values",
    "outliers",
    "rings",
    "model",
]


class Doubt(NamedTuple):
    """A reason why the volume may be wrong. The message gives the evidence and the remedy."""

    kind: DoubtKind
    message: str

    def __str__(self) -> str:
        return f"Doubt ({self.kind}): {self.message}"


class Notes(list[str]):
    """The guesses and repairs of one command, and its doubts. Each is logged, and kept."""

    def __init__(self) -> None:
        self.doubts: list[Doubt] = []

    def add(self, *texts: str) -> None:
        for text in texts:
            self._log(text)
        self.extend(texts)

    def doubt(self, *doubts: Doubt) -> None:
        for doubt in doubts:
            self._log(str(doubt))
        self.doubts.extend(doubts)

    def as_json(self) -> dict[str, list[object]]:
        """Return the keys `notes` and `doubts` of a summary."""
        return {"notes": list(self), "doubts": [doubt._asdict() for doubt in self.doubts]}

    def _log(self, text: str) -> None:
        logger.warning("%s", text)


class SilentNotes(Notes):
    """Notes that are kept, but not logged."""

    def _log(self, text: str) -> None:
        pass


def plain(text: str) -> str:
    """Spell out control characters and undecodable bytes, so that a file's name stays text."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _as_plain(record: logging.LogRecord) -> bool:
    record.msg, record.args = plain(record.getMessage()), ()
    return True


logger.addFilter(_as_plain)  # in a Python program too, warnings reach a terminal


def listing(names: Iterable[object], most: int = _NAMES_SHOWN) -> str:
    """Join names for a message, and say how many more there are."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more if names else "nothing"


def counted(count: int, noun: str) -> str:
    """Return '1 frame' or '2 frames'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_bytes(count: float) -> str:
    """Return a size such as '1.25 GB', in powers of ten."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} B"


def in_time(seconds: float) -> str:
    """Return a duration such as '40 s', '12 min' or '3.5 h'."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
