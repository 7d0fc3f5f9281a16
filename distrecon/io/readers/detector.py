"""The formats of X-ray detectors that FabIO reads: EDF and CBF."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.stored_array import Index, StoredArray

_CBF_PIXELS = b"\x0c\x1a\x04\xd5"


def open_detector_file(path: Path, name: str | None) -> StoredArray:
    """Open the frames of an EDF or CBF file in order."""
    if path.suffix.lower() == ".cbf" and _CBF_PIXELS not in path.read_bytes():
        raise ValueError("it ends before its pixels")  # FabIO would wait for them for ever
    with _opened(path) as image:
        if image.incomplete_file:
            raise ValueError("it ends within a frame")
        frames = [_frame(image, i) for i in range(image.nframes)]
        if len(shapes := {tuple(frame.shape) for frame in frames}) > 1:
            raise InputError(
                f"{path}: its frames have the shapes {shapes}. Save them in one shape."
            )
        shape, dtype = (len(frames), *shapes.pop()), np.dtype(frames[0].dtype)

    def read(index: Index) -> NDArray[Any]:
        with _opened(path) as image:
            return np.stack([_frame(image, i).data[index[1:]] for i in range(shape[0])[index[0]]])

    return StoredArray(shape, dtype, read)


def _frame(image: Any, number: int) -> Any:
    return image.get_frame(number) if image.nframes > 1 else image


class _Failing(logging.Handler):
    """Raise what FabIO logs as an error. It would go on, with zeros for the missing pixels."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            raise ValueError(record.getMessage())


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import fabio

    logger, handler = logging.getLogger("fabio"), _Failing()
    logger.addHandler(handler)
    try:
        with fabio.open(str(path)) as image:
            yield image
    finally:
        logger.removeHandler(handler)
