"""Off-axis holograms as the input, against the fields that they were made from."""

import math
import sys

import numpy as np
import pytest

import distrecon
from distrecon import InputError
from tests.mie import OPTICS, Sphere, ring
from tests.scans import relative_error

SIDE, PIXEL_UM, TILTS = 64, 0.06, ring(6, 0.8)
SPHERE = Sphere(0.9, 0.03, (0, 1.8, 2))
CARRIERS = TILTS * PIXEL_UM / OPTICS["wavelength_um"]
FRINGES = np.array([0.31, -0.33])


def waves(cycles):
    return np.exp(1j * math.tau * np.tensordot(cycles, np.indices((SIDE, SIDE)), 1))


def recorded(fields, fringes):
    """Return holograms whose reference wave drifts in phase."""
    drift = np.exp(1j * np.arange(len(fields)))[:, None, None] * np.mean(fields)
    return 1000 * abs(fields * waves(fringes) + 0.8 * drift / abs(drift)) ** 2


def as_holograms(scan, fringes, references=None):
    keys = dict(scan)
    fields = keys.pop("frames")
    empty = 1j * np.ones((references or len(fields), 1, 1))
    fringes = np.broadcast_to(fringes, (len(fields), 2))
    holograms = recorded(fields, fringes)
    return keys | {"holograms": holograms, "references": recorded(empty, fringes[: len(empty)])}


@pytest.fixture(scope="module")
def scanned():
    return SPHERE.scan(SIDE, TILTS, pixel_um=PIXEL_UM)


@pytest.fixture(scope="module")
def rotating(scanned):
    keys = {key: value for key, value in scanned.items() if key != "illumination"}
    views = {"angles_deg": [0, 60, 120], "distance_um": 0, "centre": 33}
    return keys | views | {"frames": scanned["frames"][[0, 0, 0]]}


def error(holograms, fields):
    found, expected = (distrecon.operator(scan).frames.numpy() for scan in (holograms, fields))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("fringes", [FRINGES, -FRINGES, (0, 0.34)], ids=str)
def test_either_side_band_gives_the_field_of_a_turning_sample(rotating, fringes):
    """Fringes along the rows or the columns leave the largest error, at the frames' edges."""
    assert error(as_holograms(rotating, fringes, references=1), rotating) < 0.08


@pytest.mark.parametrize("sign", [1, -1])
def test_a_side_band_that_follows_the_light_gives_the_field_whatever_its_phase(scanned, sign):
    hollow = SPHERE._replace(delta_n=-0.03).scan(SIDE, TILTS, pixel_um=PIXEL_UM)
    for fields in (scanned, hollow):
        assert error(as_holograms(fields, sign * FRINGES + CARRIERS), fields) < 0.06


def test_fringes_that_stand_still_under_scanned_light_give_the_field(scanned):
    assert error(as_holograms(scanned, FRINGES, references=1), scanned) < 0.06


def test_the_import_says_which_side_band_it_took_and_how_to_take_the_other(rotating, tmp_path):
    hollow = rotating | {"frames": rotating["frames"].conj()}
    holograms = as_holograms(hollow, FRINGES)
    notes = distrecon.import_scan(holograms, tmp_path / "d.zarr")["notes"]
    assert "set lower_index = true" in " ".join(notes)
    assert error(holograms | {"lower_index": True}, hollow) < 0.06


def test_simulated_holograms_give_the_cell(tmp_path):
    options = {"size": 48, "frames": 8, "illumination_na": 0.9, "contrast": 0.04}
    made = distrecon.simulate_odt(tmp_path / "cell", holograms=True, **options)
    found = distrecon.reconstruct(made["scan"], iterations=4)
    truth = distrecon.read_volume(made["truth"]).values
    assert relative_error(found.volume.values, truth) < 0.35


def in_line(scan):
    return np.random.default_rng(0).poisson(1000 * abs(scan["frames"]) ** 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s, _: dict.fromkeys(["holograms", "references"], in_line(s)), "shows no fringes"),
        (lambda s, _: {"holograms": in_line(s)}, r"holograms\[0\] has no side band"),
        (lambda _, h: {"references": h["references"][:1]}, "a reference under the same light"),
        (lambda _, h: {"references": h["references"][:4]}, "4 references for 6 holograms"),
        (lambda *_: {"illumination": TILTS[:, ::-1]}, "not as the key illumination says"),
        (lambda *_: {"references": None}, "references is missing"),
        (lambda s, _: {"frames": s["frames"]}, "holograms take the place of frames"),
        (lambda s, _: as_holograms(s, FRINGES / 4, references=1), "cannot be told apart"),
    ],
)
def test_holograms_that_cannot_be_demodulated_are_refused(scanned, change, words, tmp_path):
    holograms = as_holograms(scanned, FRINGES + CARRIERS)
    with pytest.raises(InputError, match=words):
        distrecon.import_scan(holograms | change(scanned, holograms), tmp_path / "d.zarr")


def test_without_the_library_the_refusal_names_the_extra(rotating, monkeypatch):
    monkeypatch.setitem(sys.modules, "qpretrieve", None)
    with pytest.raises(InputError, match=r"distrecon\[holograms\]"):
        distrecon.plan(as_holograms(rotating, FRINGES))
