"""The measured tooth: how well every fourth view predicts the others."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, planned_run, planned_share
from benchmarks.pictures import DATA, absent
from tests.measured import unseen_view_errors


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("ct-tooth-dxchange"):
        return
    path = DATA / "ct-tooth-dxchange" / "tooth.h5"
    others = ({"prior": "tv"}, {"nonnegative": True}, {"prior": "cnn"}, {"prior": "none"})
    fbp, default, *errors = unseen_view_errors(path, {"solver": "direct"}, {}, *others)
    yield Figure("The default's squared error over FBP's", default / fbp, at_most=0.5)
    for options, error in zip(others, errors, strict=True):
        yield Figure(f"  with {options}", error / fbp)
    with tempfile.TemporaryDirectory() as folder:
        for scan in (path, DATA / "ct-savu-tiffs"):
            done = planned_run(scan, "-o", Path(folder, "v.ome.zarr"), "--overwrite")
            yield Figure(f"{scan.name} with no options", done["wall_seconds"], "s")
            yield planned_share(done)
            yield Figure("  its centre", done["parameters"]["centre"])
