import itertools
import math
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distrecon
from distrecon.io.checkpoints import CheckpointStore
from distrecon.io.volume import to_array
from distrecon.modalities.common.regions.grid import RegionGrid
from tests.pictures import seam
from tests.scans import relative_error


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    scan = distrecon.simulate_idt(folder / "scan", size=160, slices=5, frames=16, beads=20)["scan"]
    return distrecon.import_scan(scan, folder / "d.zarr")["path"]


@given(st.integers(0, 9), st.integers(50, 400), st.integers(1, 9), st.integers(0, 20))
def test_regions_have_one_size_cover_the_whole_and_overlap(start, size, count, reach):
    regions = RegionGrid.over((slice(start, start + size), slice(0, 5)), reach).cut((count, 1))
    spans = regions.spans(0)
    assert (spans[0].start, spans[-1].stop, len(spans)) == (start, start + size, count)
    assert len({span.stop - span.start for span in spans}) == 1
    assert all(a.stop - b.start >= 2 * reach for a, b in itertools.pairwise(spans))


@pytest.mark.parametrize("counts", [(1, 2), (3, 1), (4, 7)])
def test_pieces_with_levels_of_their_own_join_into_the_whole(tmp_path, counts):
    generator, shelf = np.random.default_rng(0), CheckpointStore(str(tmp_path))
    values = generator.normal(size=(2, 2, 130, 111)).astype("f4")
    regions = RegionGrid.over((slice(5, 130), slice(10, 111)), reach=4).cut(counts)
    levels = generator.normal(size=(math.prod(counts), 2, 2, 1, 1)).astype("f4")
    pieces = [
        (shelf, shelf.write(str(number), values[..., *regions.window(number)] + levels[number]))
        for number in range(math.prod(counts))
    ]
    expected = values[..., 5:, 10:] - np.median(values[..., 5:, 10:], axis=(2, 3), keepdims=True)
    np.testing.assert_allclose(to_array(regions.join(pieces)), expected, atol=1e-5)


def test_regions_agree_with_the_whole_solve(wide, tmp_path):
    options = {"holdout": 8, "crop": "4:,:150"}
    whole = distrecon.reconstruct(wide, **options)
    parts = distrecon.reconstruct(wide, tmp_path / "v.zarr", regions="2x2", **options)
    # Small regions cut the pupil's long tails short; see docs/memory.md.
    assert relative_error(parts.volume.values, whole.volume.values) < 0.1
    assert seam(parts.volume.values, whole.volume.values) < 0.25
    assert parts.volume.origin_um == whole.volume.origin_um
    assert len(parts.summary["regions"]) == 4
    for key in ("holdout_explained", "fit_explained"):
        assert parts.summary[key] == pytest.approx(whole.summary[key], abs=0.03)


def test_a_resume_keeps_the_regions_and_does_not_solve_the_finished_ones(wide, tmp_path):
    options, counts = {"iterations": 6, "tolerance": 0}, []

    def stop_in_the_third(stage, done, total):
        counts.append(done)
        if stage == "Reconstructing regions" and counts[-4:] == [2] * 4:
            counts.append(None)
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit):
        distrecon.reconstruct(
            wide, tmp_path / "v.zarr", regions="2x2", progress=stop_in_the_third, **options
        )
    with pytest.raises(distrecon.InputError, match="--iterations was 6 and is 7"):
        distrecon.reconstruct(wide, tmp_path / "v.zarr", resume=True, iterations=7, tolerance=0)
    stages = []
    resumed = distrecon.reconstruct(
        wide, tmp_path / "v.zarr", resume=True, progress=lambda *now: stages.append(now), **options
    )
    assert min(done for stage, done, _ in stages if stage == "Reconstructing regions") == 2
    expected = distrecon.reconstruct(wide, regions="2x2", **options).volume.values
    assert np.array_equal(resumed.volume.values, expected)
