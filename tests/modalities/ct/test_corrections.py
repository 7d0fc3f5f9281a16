"""Phase retrieval, and the correction of beam hardening."""

import numpy as np
import pytest

import distrecon
from distrecon import InputError
from tests import discs, fresnel
from tests.scans import relative_error

FBP = {"solver": "direct"}


@pytest.fixture(scope="module")
def spheres():
    keys, retrieval = fresnel.scan(rows=48, views=60, delta_beta=30, mu_mm=5, photons=50_000)
    return keys | {"centre": 47.5}, retrieval


def test_paganin_gives_the_attenuation_and_the_same_slices_however_it_is_cut(spheres):
    scan = spheres[0] | spheres[1]
    whole = distrecon.reconstruct(scan, **FBP)
    mu = whole.volume["mu"]
    assert fresnel.means(mu) == pytest.approx([5, 5], rel=0.03)
    assert np.quantile(mu, 0.999) < 1.2 * 5
    assert not whole.summary["doubts"]
    assert relative_error(distrecon.reconstruct(scan, regions="3x1", **FBP).volume["mu"], mu) < 1e-3
    cropped = distrecon.reconstruct(scan, crop="2:7,:", **FBP).volume["mu"]
    np.testing.assert_allclose(cropped, mu[2:7], atol=0.01)


def test_fringes_without_phase_retrieval_raise_a_doubt(spheres):
    result = distrecon.reconstruct(spheres[0], **FBP)
    (doubt,) = result.summary["doubts"]
    assert doubt["kind"] == "model"
    assert "delta_beta" in doubt["message"]
    assert np.quantile(result.volume["mu"], 0.999) > 1.5 * 5


def test_too_weak_a_retrieval_raises_it_too(spheres):
    scan = spheres[0] | spheres[1] | {"propagation_mm": 0.04}
    assert "too weak" in distrecon.reconstruct(scan, **FBP).summary["doubts"][0]["message"]


def test_the_smooth_noise_of_a_retrieval_raises_no_doubt():
    keys, retrieval = fresnel.scan(64, 32, 60, photons=2000)
    run = distrecon.reconstruct(keys | retrieval | {"centre": 31.5}, **FBP).summary
    assert run["doubts"] == []
    assert 0.3 < run["misfit_over_noise"] < 3


def test_the_energy_and_the_distance_come_from_the_file_with_their_units(spheres, tmp_path):
    keys, retrieval = spheres
    path = discs.write_hdf5(
        tmp_path / "scan.h5",
        {
            "exchange/data": keys["frames"],
            "exchange/theta": keys["angles_deg"],
            "measurement/instrument/monochromator/energy": (20_000.0, {"units": "eV"}),
            "measurement/instrument/detector/distance": (0.04, {"units": "m"}),
        },
    )
    from_file = keys | {"frames": str(path), "delta_beta": retrieval["delta_beta"]}
    found, expected = (
        distrecon.operator(scan).frames.nan_to_num() for scan in (from_file, keys | retrieval)
    )
    assert relative_error(found, expected) < 1e-5


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"energy_kev": 20_000}, "not in eV"),
        ({"propagation_mm": 40_000}, "millimetres"),
        ({"propagation_mm": -1}, "implausible"),
        ({"energy_kev": None}, "also needs energy_kev"),
        ({"pixel_um": 0.001}, "more than a frame"),
        ({"beam_hardening": [0, 1, 0.1]}, "the first must be above zero"),
        ({"beam_hardening": 0.15}, "write it like"),
    ],
)
def test_implausible_keys_are_refused(spheres, keys, words):
    with pytest.raises(InputError, match=words):
        distrecon.info(spheres[0] | spheres[1] | keys)


def test_a_polynomial_takes_the_cupping_out():
    sample, angles = discs.phantom(64), np.arange(90) * 2
    true = discs.sinogram(sample, angles, 64)[:, None]
    hardened = (np.sqrt(1 + 4 * 0.3 * true) - 1) / (2 * 0.3)
    scan = {"modality": "ct", "frames": np.exp(-hardened), "flats": 1, "angles_deg": angles}
    plain, corrected = (
        discs.levels(distrecon.reconstruct(scan | keys, **FBP).volume["mu"][0], sample)
        for keys in ({}, {"beam_hardening": [1, 0.3]})
    )
    assert max(plain) < 0.85
    assert corrected == pytest.approx([1, 1], abs=0.01)
    with pytest.raises(InputError, match="does not rise"):
        distrecon.reconstruct(scan | {"beam_hardening": [1, -0.8]}, **FBP)
