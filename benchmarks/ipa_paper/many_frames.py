"""Table 1: the solvers with `cnn` on hundreds of frames, 60 to a minibatch; and IPA's memory."""

import dataclasses
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, command
from benchmarks.ipa_paper.tomography import simulate, trace
from benchmarks.pictures import mosaic, set12
from distrecon.feedback import Notes, silent
from distrecon.io.dataset import Dataset
from distrecon.io.scan import Imported, Scan
from distrecon.modalities.idt.geometry import IdtGeometry

PRIOR = {"prior": "cnn", "strength": 0.04}
SIXTY = {"block_size": 20, "minibatch": 3}
SOLVERS = {
    "fista": {"solver": "fista", "iterations": 60},
    "sgd": {"solver": "sgd", "iterations": 80, **SIXTY},
    "admm": {"solver": "admm", "iterations": 60},
    "ipa": {"solver": "ipa", "iterations": 50, **SIXTY},
    "ipa-vr": {"solver": "ipa-vr", "iterations": 100, **SIXTY},
}
SETTLED_DB = 0.1

# By (side, frames): the paper's SNR in dB and minutes, for fista, sgd, admm and ipa.
PAPER = {
    (512, 300): ((22.60, 19.4), (22.31, 7.1), (24.23, 7.4), (23.65, 1.7)),
    (512, 600): ((22.79, 42.6), (22.74, 5.2), (24.40, 14.7), (23.88, 2)),
    (1024, 600): ((23.56, 486), (23.42, 44.3), (25.50, 84), (24.95, 11)),
}


@dataclasses.dataclass(frozen=True)
class Repeated(Scan):
    """A `Scan` that repeats a dataset. Its chunks are hard links, so it takes no room on disk."""

    original: Dataset
    times: int
    location: Path

    @property
    def geometry(self) -> IdtGeometry:
        """The same LEDs, again and again."""
        geometry = self.original.geometry
        return geometry.model_copy(
            update={"illumination_na": self.times * geometry.illumination_na}
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frame, row, column)."""
        frames, rows, columns = self.original.shape
        return self.times * frames, rows, columns

    def preprocess(self, _write: Callable[..., None], _: object) -> Imported:
        """Link the chunks."""
        for chunk in Path(self.original.frames.location, "frames").glob("c.*"):
            _, first, place = chunk.name.split(".", 2)
            for frame in range(int(first), self.shape[0], self.original.shape[0]):
                os.link(chunk, self.location / "frames" / f"c.{frame}.{place}")
        return Imported(self.geometry, self.times * self.original.contents.frames)


def table(dataset: Dataset, picture: np.ndarray) -> Iterator[Figure]:
    """Yield each solver's last SNR, and when it first came near that."""
    frames, side, _ = dataset.shape
    paper, last = dict(zip(SOLVERS, PAPER[side, frames], strict=False)), {}
    for name, options in SOLVERS.items():
        curve = [(p.seconds, p.snr_db) for p in trace(dataset, picture, **PRIOR, **options)]
        last[name] = curve[-1][1]
        seconds = next(seconds for seconds, snr in curve if snr >= last[name] - SETTLED_DB)
        their_db, their_minutes = paper.get(name, (None, None))
        yield Figure(f"Table 1, {side}² × {frames}, {name}", last[name], "dB", paper=their_db)
        their_seconds = their_minutes and 60 * their_minutes
        yield Figure(f"  within {SETTLED_DB} dB of that after", seconds, "s", paper=their_seconds)
    gap = paper["admm"][0] - paper["ipa"][0]
    yield Figure("ipa ends below admm by", last["admm"] - last["ipa"], "dB", paper=gap)
    yield Figure("ipa-vr ends below admm by", last["admm"] - last["ipa-vr"], "dB", at_most=0.1)


def memory(dataset: Dataset, folder: Path) -> Iterator[Figure]:
    """Yield the peak of the whole command over an epoch, and with ten times the frames."""
    more = folder / "more.zarr"
    tenfold = Repeated(dataset, 10, more).imported(str(more), "a picture", Notes(), silent)
    for each, paper in ((dataset, 3.88), (tenfold, None)):
        frames = each.shape[0]
        run = command(
            *("reconstruct", each.frames.location, "-o", folder / "v.ome.zarr", "--overwrite"),
            *("--periodic", "--solver", "ipa", "--prior", "cnn"),
            *("--minibatch", 3, "--iterations", frames // 60),
        )
        peak = run["peak_memory_bytes"] / 1e9
        yield Figure(f"Peak memory of ipa, 1024² × {frames}", peak, "GB", at_most=1.5, paper=paper)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for side, frames in PAPER:
        picture = mosaic() if side == 1024 else set12(10)
        with tempfile.TemporaryDirectory() as folder:
            dataset = simulate(picture, frames, Path(folder, "frames.zarr"))
            yield from table(dataset, picture)
            if side == 1024:
                yield from memory(dataset, Path(folder))
