import numpy as np
import pytest

import distrecon
from distrecon.modalities.common.simulation.beads import Bead
from distrecon.modalities.common.simulation.propagation import bead_layers
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.simulation import intensities, truth
from tests.scans import OPTICS, ring

GEOMETRY = IdtGeometry(**OPTICS, illumination_na=[(0, 0), *ring(0.37, 3).tolist()])


def test_without_a_sample_every_frame_is_flat():
    frames = list(
        intensities(GEOMETRY, bead_layers([Bead((1, 4, 4), 1)], GEOMETRY.wavelength_um), (20, 30))
    )
    np.testing.assert_allclose(frames, 1, atol=1e-5)


def test_a_large_absorber_follows_beer_and_lambert():
    frame = next(
        intensities(
            GEOMETRY,
            bead_layers([Bead((0, 12, 12), 8, kappa=0.002)], GEOMETRY.wavelength_um),
            (96, 96),
        )
    )
    assert frame[46:51, 46:51].mean() == pytest.approx(
        np.exp(-4 * np.pi / 0.5 * 0.002 * 16), rel=0.02
    )


def test_a_bead_before_the_focus_casts_its_shadow_along_the_light():
    frames = list(
        intensities(
            GEOMETRY,
            bead_layers([Bead((-10, 12, 12), 2, kappa=0.002)], GEOMETRY.wavelength_um),
            (96, 96),
        )
    )
    shadow = np.maximum(0.98 - frames[1], 0)  # this LED's light runs toward +x
    centre = (np.indices(shadow.shape) * shadow).sum(axis=(1, 2)) / shadow.sum() * 0.25
    np.testing.assert_allclose(centre, (12, 12 + 10 * np.tan(np.arcsin(0.37 / 1.33))), atol=0.2)


def test_the_truth_holds_the_beads_volume():
    volume = truth(GEOMETRY, [Bead((0.4, 4, 4), 2, delta_n=0.01)], (32, 32))
    assert volume.sum() * 1.5 * 0.25**2 == pytest.approx(0.01 * 4 / 3 * np.pi * 8, rel=0.01)


def test_a_simulation_replaces_an_earlier_one_but_not_what_the_user_added(tmp_path):
    small = {"size": 16, "slices": 1, "overwrite": True}
    distrecon.simulate_idt(tmp_path / "s", frames=5, **small)
    assert (
        distrecon.info(distrecon.simulate_idt(tmp_path / "s", frames=2, **small)["scan"])["frames"]
        == 2
    )
    (tmp_path / "s/notes.txt").write_text("mine")
    with pytest.raises(distrecon.InputError, match="nothing added"):
        distrecon.simulate_idt(tmp_path / "s", frames=2, **small)
