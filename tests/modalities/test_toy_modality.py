"""A modality that lives wholly in this file, and joins the package by one entry in one table.

A camera takes several exposures of one flat picture, each shaken along the rows by its own amount.
"""

import signal
import sys
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest
import torch
from ray import cloudpickle

import distrecon
from distrecon.io.frame_set import FrameRecord, Geometry
from distrecon.io.scan import Imported, Scan
from distrecon.modalities import MODALITIES
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.protocols import Modality, ModelKind
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Comparison, Model, Operator
from tests.scans import relative_error

NOISE = 0.01
SHORT = {"block_size": 2, "minibatch": 2, "iterations": 8, "tolerance": 0}


class ShakeGeometry(Geometry):
    modality: Literal["shake"]
    shifts: tuple[int, ...]

    @property
    def frame_count(self):
        return len(self.shifts)


@dataclass
class ShakeScan(Scan):
    geometry: ShakeGeometry
    pictures: np.ndarray

    @property
    def shape(self):
        return self.pictures.shape

    def preprocess(self, write, progress):
        for index, picture in enumerate(self.pictures):
            write(index, picture)
        facts = {"left_out": None, "background": 1, "noise": NOISE, "bad_pixels": 0}
        records = [FrameRecord(name=f"shift {n}", **facts) for n in self.geometry.shifts]
        return Imported(self.geometry, records)


def open_scan(keys, where, folder, notes):
    described = {key: value for key, value in keys.items() if key != "frames"}
    return ShakeScan(ShakeGeometry.checked(described, where), keys["frames"])


@dataclass
class Shake(Operator):
    shifts: list[int]
    size: tuple[int, int]

    @property
    def frames_shape(self):
        return len(self.shifts), *self.size

    def forward(self, x):
        return torch.stack([x[0, 0] + x[0, 0].roll(shift, 1) for shift in self.shifts]) / 2

    def add_adjoint(self, frames, total):
        for frame, shift in zip(frames, self.shifts, strict=True):
            total += (frame + frame.roll(-shift, 1)) / 2


@dataclass
class Saturating:
    """A film that records limit·tanh(exposure / limit)."""

    shake: Shake
    limit: float
    small_change = 0.01

    def compare(self, x, frames):
        response = torch.tanh(self.shake.forward(x) / self.limit)
        misfit = self.limit * response - frames

        def add_adjoint(pull, total):
            self.shake.add_adjoint(pull * (1 - response**2), total)

        return Comparison(misfit.clone(), misfit, add_adjoint)

    def precondition(self, frames, gamma):
        return frames / (1 + gamma * len(frames))


class FilmOptions(ModelOptions):
    film_limit: float = 1.0


@dataclass
class CameraModel(Model):
    geometry: ShakeGeometry
    window: tuple[slice, slice]
    options: ModelOptions

    grid = Grid(("brightness",), (1, 1, 1), (0, 0, 0))

    @property
    def volume_shape(self):
        return 1, 1, *(side.stop - side.start for side in self.window)

    @property
    def frame_pixels(self):
        return self.work

    def operator(self, frames, device):
        return Shake([self.geometry.shifts[frame] for frame in frames], self.finished_size)

    def voxel_gain(self, frames):
        return (len(frames) / 2) ** 0.5


class FilmModel(CameraModel):
    def operator(self, frames, device):
        return Saturating(super().operator(frames, device), self.options.film_limit)


SHAKE = Modality(
    ShakeGeometry,
    open_scan,
    {"camera": ModelKind(CameraModel), "film": ModelKind(FilmModel, FilmOptions, is_linear=False)},
)

TRUTH = np.kron(np.random.default_rng(0).random((4, 6)), np.ones((6, 6)))
FILM = {"model": "film", "film_limit": 0.8}


@pytest.fixture(autouse=True)
def _in_the_table(monkeypatch):
    monkeypatch.setitem(MODALITIES, "shake", SHAKE)


def scan_for(options):
    shifts = tuple(range(2, 10))
    frames = np.stack([(TRUTH + np.roll(TRUTH, shift, 1)) / 2 for shift in shifts])
    if limit := options.get("film_limit"):
        frames = limit * np.tanh(frames / limit)
    frames += np.random.default_rng(1).normal(0, NOISE, frames.shape)
    return {"modality": "shake", "shifts": shifts, "frames": frames}


both_models = pytest.mark.parametrize("options", [{}, FILM], ids=["linear", "non-linear"])


@both_models
@pytest.mark.parametrize("solver", ["ipa-vr", "fista"])
def test_in_process_it_finds_the_picture(options, solver):
    found = distrecon.reconstruct(scan_for(options), solver=solver, **options)
    assert relative_error(found.volume["brightness"][0], TRUTH) < 0.03
    assert options.items() <= found.summary["parameters"].items()


def test_on_ray_it_gives_the_volume_of_one_process():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import this file
    on_ray, local = (
        distrecon.reconstruct(scan_for(FILM), workers=n, **FILM, **SHORT) for n in (2, 0)
    )
    assert on_ray.summary["parameters"]["workers"] == 2
    assert relative_error(on_ray.volume.values, local.volume.values) < 1e-4


@both_models
def test_from_its_own_dataset_it_resumes_to_the_volume_of_an_unbroken_run(options, tmp_path):
    data = distrecon.import_scan(scan_for(options), tmp_path / "d.zarr")["path"]
    options, output = options | SHORT, tmp_path / "v.zarr"

    def stop(stage, done, total):
        if (stage, done) == ("Reconstructing", 3):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit):
        distrecon.reconstruct(data, output, progress=stop, **options)
    if "film_limit" in options:
        with pytest.raises(distrecon.InputError, match=r"--film-limit was 0\.8 and is 0\.9"):
            distrecon.reconstruct(data, output, resume=True, **options | {"film_limit": 0.9})
    resumed = distrecon.reconstruct(data, output, resume=True, **options)
    assert resumed.summary["resumed_from"] == 4
    assert np.array_equal(
        resumed.volume.values, distrecon.reconstruct(data, **options).volume.values
    )


@both_models
def test_it_can_be_planned_and_its_weight_chosen(options):
    assert distrecon.plan(scan_for(options), **options)["shape"] == [1, 1, *TRUTH.shape]
    found = distrecon.reconstruct(scan_for(options), strength="auto", **options)
    assert relative_error(found.volume["brightness"][0], TRUTH) < 0.03


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"film_limit": 2}, "--film-limit is for --model film"),
        ({"model": "film", "film_limit": "high"}, "film_limit should be a valid number"),
        ({"model": "film", "film_limt": 2}, "did you mean 'film_limit'"),
        ({"model": "film", "solver": "direct"}, "needs a linear model"),
        ({"bin": 2}, "--bin is for ct and odt scans"),
        ({"regions": "2x1"}, "cannot be cut into regions"),
    ],
)
def test_what_it_has_not_declared_is_refused(options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.reconstruct(scan_for({}), **options)
