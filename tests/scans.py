"""Small scans, and references that share no code with the package."""

import itertools
import json

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr

import distrecon

OPTICS = {
    "modality": "idt",
    "wavelength_um": 0.5,
    "pixel_um": 0.25,
    "objective_na": 0.5,
    "medium_index": 1.33,
    "z_um": {"start": -1, "stop": 2, "step": 1.5},
}


def ring(na, count):
    angles = np.arange(count) * 2 * np.pi / count
    return na * np.stack([np.sin(angles), np.cos(angles)], axis=1)


LEDS = np.concatenate([ring(0.2, 4), ring(0.48, 8)]).round(4)


def counts(shape=(12, 32, 40)):
    """Bright frames that fit in 8 bits, no two alike."""
    return np.random.default_rng(0).integers(150, 200, shape).astype(np.uint16)


def box_contrast(frames):
    size = (1, frames.shape[1] // 2, frames.shape[2] // 2)
    return frames / scipy.ndimage.uniform_filter(frames.astype(float), size) - 1


def in_memory(frames=None, leds=LEDS, **keys):
    return {
        **OPTICS,
        "frames": counts() if frames is None else frames,
        "illumination": leds,
        **keys,
    }


def relative_error(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


class ScanFolder:
    def __init__(self, path):
        self.path, self.frames, self._numbers = path, counts(), itertools.count()
        (path / "images").mkdir(parents=True)
        self.names = [f"led_{i + 1}.tif" for i in range(len(LEDS))]
        for name, frame in zip(self.names, self.frames, strict=True):
            tifffile.imwrite(path / "images" / name, frame)
        rows = [f"{name},{row},{col}" for name, (row, col) in zip(self.names, LEDS, strict=True)]
        self.table = "\n".join(["file,na_row,na_col", *rows]) + "\n"
        (path / "leds.csv").write_text(self.table)
        np.savetxt(path / "unnamed.txt", LEDS, header="na_row na_col")
        self.toml = path / "scan.toml"
        self.set()

    def set(self, **keys):
        """Write scan.toml with these keys changed. None removes one."""
        keys = {**OPTICS, "frames": "images/*.tif", "illumination": "leds.csv", **keys}
        lines = [f"{key} = {toml(value)}\n" for key, value in keys.items() if value is not None]
        self.toml.write_text("".join(lines), encoding="utf-8")
        return self

    def imported(self):
        return imported(self.toml, self.path.parent / f"{next(self._numbers)}.zarr")

    def assert_reads_as_clean(self):
        values, facts = self.imported()
        np.testing.assert_allclose(values, box_contrast(self.frames), atol=1e-6)
        np.testing.assert_allclose(facts["geometry"]["illumination_na"], LEDS, atol=1e-12)
        assert facts["left_out"] == []
        return facts

    def assert_refused(self, *words):
        before = sorted(self.path.parent.rglob("*"))
        with pytest.raises(distrecon.InputError) as refusal:
            self.imported()
        for word in words:
            assert word in str(refusal.value)
        assert sorted(self.path.parent.rglob("*")) == before


def imported(source, output):
    facts = distrecon.import_scan(source, output)
    return zarr.open_group(output, mode="r")["frames"][:], facts
