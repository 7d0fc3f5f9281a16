import h5py
import numpy as np
import pytest
import tifffile

import distrecon
from distrecon.modalities.odt.importing.unwrap import unwrapped
from tests.cylinder import OPTICS
from tests.scans import imported, toml

Y, X = np.mgrid[-1:1:24j, -1:1:40j]
PHASE = np.stack([peak * np.exp(-(X**2 + Y**2) / 0.12) for peak in np.linspace(5, 9, 12)])
AMPLITUDE = 1 - PHASE / 50
FIELDS, RYTOV = AMPLITUDE * np.exp(1j * PHASE), np.log(AMPLITUDE) + 1j * PHASE
KEYS = {"modality": "odt", **OPTICS, "distance_um": 0, "angles_deg": list(range(0, 360, 30))}


@pytest.fixture
def read(tmp_path):
    def read(**keys):
        keys = {key: value for key, value in {**KEYS, **keys}.items() if value is not None}
        if not any(isinstance(value, np.ndarray) for value in keys.values()):
            text = "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())
            (keys := tmp_path / "scan.toml").write_text(text)
        return imported(keys, tmp_path / "d.zarr")

    return read


@pytest.mark.parametrize(
    "keys",
    [
        {"frames": FIELDS},
        {"frames": FIELDS.transpose(1, 2, 0), "frame_axis": 2},
        {"phase": PHASE, "amplitude": AMPLITUDE},
        {"phase": np.angle(FIELDS), "amplitude": AMPLITUDE},
        {"phase": PHASE + 4 * np.pi, "amplitude": AMPLITUDE},
    ],
    ids=["complex", "last axis", "unwrapped", "wrapped", "two turns higher"],
)
def test_every_form_of_the_fields_gives_the_same_rytov_data(read, keys):
    values, facts = read(**keys)
    np.testing.assert_allclose(values, RYTOV, atol=1e-5)
    assert facts["notes"] == []


def test_complex_files_and_a_series_of_groups_are_read_in_natural_order(read, tmp_path):
    with h5py.File(tmp_path / "series.h5", "w") as file:
        file["matlab"] = FIELDS.view([("real", "f8"), ("imag", "f8")])
        for number, field in enumerate(FIELDS):
            file[f"qpi_{number}/field"] = field
            tifffile.imwrite(tmp_path / f"{number}.tif", field.astype(np.complex64))
    np.save(tmp_path / "fields.npy", FIELDS)
    for frames in ("series.h5:/qpi_*/field", "series.h5:/matlab", "*.tif", "fields.npy"):
        np.testing.assert_allclose(read(frames=frames)[0], RYTOV, atol=1e-5)
        (tmp_path / "d.zarr").rename(tmp_path / f"{len(frames)}.zarr")


def test_a_defocused_field_is_carried_back_to_the_axis(read):
    y, x = np.mgrid[-64:64, -64:64] * OPTICS["pixel_um"]
    k = 2 * np.pi * OPTICS["medium_index"] / OPTICS["wavelength_um"]

    def gaussian_beam(z):
        q = 1 + 2j * z / k
        return 1 + 0.5j * np.exp(-(x**2 + y**2) / q) / q

    values, _ = read(frames=np.stack([gaussian_beam(6)] * 12), distance_um=6)
    np.testing.assert_allclose(values[0], np.log(gaussian_beam(0)), atol=0.003)


def test_unwrapping_goes_around_a_patch_without_light():
    field, spoilt = FIELDS[0].copy(), np.s_[8:12, 6:10]
    field[spoilt] = 0.01 * np.exp(2j * np.pi * np.random.default_rng(0).random((4, 4)))
    error = unwrapped(field) - PHASE[0]
    error[spoilt] = 0
    assert abs(error).max() < 1e-6


def test_bad_pixels_get_no_weight_and_a_lost_frame_is_named(read):
    fields = FIELDS.copy()
    fields[2, 3, 4], fields[2, 5, 6], fields[7] = np.nan, 0, 0
    values, facts = read(frames=fields)
    assert np.argwhere(np.isnan(values[2])).tolist() == [[3, 4], [5, 6]]
    np.testing.assert_allclose(np.nan_to_num(values - RYTOV)[:7], 0, atol=1e-5)
    assert [frame["index"] for frame in facts["left_out"]] == [7]


def test_fields_with_their_background_are_divided_by_it_with_a_warning(read):
    values, facts = read(frames=FIELDS * 300 * np.exp(2j))
    np.testing.assert_allclose(values, RYTOV, atol=2e-3)
    assert "In 12 frames" in facts["notes"][0]


def test_the_other_sign_convention_is_noticed(read):
    assert "conjugate" in read(frames=FIELDS.conj())[1]["notes"][0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frames": AMPLITUDE}, "real numbers, so they hold no field.*phase and amplitude"),
        ({"frames": FIELDS, "distance_um": None}, "distance_um is missing.*refocused"),
        ({"frames": FIELDS, "phase": PHASE}, "drop one"),
        ({"amplitude": AMPLITUDE}, "fields are missing"),
        ({"phase": FIELDS}, "complex"),
        ({"phase": np.degrees(PHASE)}, "in radians"),
        ({"phase": PHASE, "amplitude": AMPLITUDE[1:]}, r"\(11, 24, 40\).*\(12, 24, 40\)"),
        ({"frames": FIELDS[1:]}, "11.*12|12.*11"),
        ({"frames": FIELDS, "wavelength_um": 532}, "micrometres"),
        ({"frames": 0 * FIELDS}, "no frame is usable"),
    ],
)
def test_bad_input_is_refused_with_its_cause(read, tmp_path, keys, words):
    with pytest.raises(distrecon.InputError, match=words):
        read(**keys)
    assert not list(tmp_path.iterdir())
