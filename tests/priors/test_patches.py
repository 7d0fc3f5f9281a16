import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import distrecon
from distrecon.engines import local
from distrecon.numerics.sharding import SLICES, Sharding
from distrecon.priors.patches import PatchedDenoiser, cut
from distrecon.priors.protocols import WHOLE, Tiling
from distrecon.priors.sharded.denoiser import SharedPatches
from distrecon.priors.variational.energies import TotalVariation
from tests.scans import relative_error

triples = st.tuples(*[st.integers(1, 12)] * 3)


class BoxFilter:
    tiling = Tiling(halo=(1, 2, 2))

    def warm_start(self, x):
        return None

    def __call__(self, x, sigma, state=None, core=WHOLE):
        return torch.nn.functional.avg_pool3d(x, (3, 5, 5), 1, self.tiling.halo)[:, *core]


@given(shape=triples, halo=triples, largest=triples, stride=st.integers(1, 4))
def test_patches_cover_each_voxel_once(shape, halo, largest, stride):
    covered, index = np.zeros(shape), np.arange(np.prod(shape)).reshape(shape)
    for patch in cut(shape, Tiling(halo, largest, stride)):
        assert patch.core[1].start % stride == patch.core[2].start % stride == 0
        covered[patch.core] += 1
        assert np.array_equal(index[patch.outer][patch.inner], index[patch.core])
    assert (covered == 1).all()


def test_patched_equals_whole_for_a_filter_within_its_halo():
    x = torch.randn(2, 9, 31, 33)
    assert relative_error(PatchedDenoiser(BoxFilter(), (4, 8, 16))(x, 1), BoxFilter()(x, 1)) < 1e-6


def test_tv_in_even_tiny_patches_is_within_two_percent_of_whole_tv():
    x = 0.3 * torch.randn(1, 6, 64, 64)
    x[:, 2:5, 20:45, 10:40] += 1
    patched = PatchedDenoiser(TotalVariation((4.0, 1.0, 1.0)), (3, 32, 32))
    for _ in range(200):
        found = patched(x, 0.55)
    assert relative_error(found, TotalVariation((4.0, 1.0, 1.0), 800)(x, 0.55)) < 0.02


def test_a_reconstruction_in_patches_is_within_a_percent_of_a_whole_one(tmp_path, monkeypatch):
    scan = distrecon.simulate_idt(tmp_path / "beads", slices=7, frames=24, beads=12)["scan"]
    patched = distrecon.reconstruct(scan, iterations=50, tolerance=0).volume.values
    monkeypatch.setattr(
        local, "PatchedDenoiser", lambda prior, recall: PatchedDenoiser(prior, (999, 999, 999))
    )
    whole = distrecon.reconstruct(scan, iterations=50, tolerance=0).volume.values
    assert 0 < relative_error(patched, whole) < 0.01


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_shards_cut_a_slice_as_one_process_does_and_each_voxel_once(workers):
    shape, tiling = (100, 512, 600), Tiling((0, 32, 32), (2**31, 512, 512), 32, by_slice=True)
    shared = SharedPatches(shape, tiling, Sharding.even(SLICES, 100, workers))
    patches = [patch for own in shared.by_worker for patch in own]
    assert {str(p.outer[1:]) for p in patches} == {str(p.outer[1:]) for p in cut(shape, tiling)}
    assert sum(math.prod(s.stop - s.start for s in p.core) for p in patches) == math.prod(shape)
