"""Files that earlier releases wrote, opened as a user would open them."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import skimage.data

import distrecon
from tests.scans import relative_error
from tests.shards import use_threads_for_shards

STORED = Path(__file__).parent / "stored"
PHOTO = skimage.data.camera()[100:180, 190:286] / np.float32(255)
NOISY = PHOTO + np.random.default_rng(0).normal(0, 0.1, PHOTO.shape)


def reconstruct_dataset(path, folder, *, modality, shape, pixel_um):
    facts = distrecon.info(path)
    assert (facts["kind"], facts["modality"], facts["shape"]) == ("dataset", modality, shape)
    found = distrecon.reconstruct(path, iterations=1)
    assert found.summary["frames_used"] == shape[0]
    assert found.volume.voxel_um[1:] == (pixel_um, pixel_um)
    assert 0 < np.abs(found.volume.values).max() < np.inf


def read_volume(path, folder):
    volume = distrecon.read_volume(path)
    assert np.array_equal(volume.values, np.arange(48).reshape(2, 2, 3, 4))
    assert volume.channels == ("delta_n", "kappa")
    assert (volume.voxel_um, volume.origin_um) == ((2, 0.5, 0.5), (-4, 8, 16))
    assert distrecon.info(path)["iterations"] == 3


def denoise_with_cnn(path, folder):
    found = distrecon.denoise(NOISY, prior="cnn", weights=path, sigma=0.1)
    assert (found.values - PHOTO).std() < 0.04


def denoise_with_icnn(path, folder):
    """It had five steps of training, so all that can be asked is that it has its own effect."""
    stored, shipped = (
        distrecon.denoise(NOISY, prior="icnn", weights=weights, sigma=0.1, iterations=10).values
        for weights in (path, None)
    )
    assert relative_error(stored, NOISY) > 1e-3
    assert relative_error(stored, shipped) > 1e-3


def inpaint_with_learned_steps(path, folder):
    known = np.random.default_rng(0).random(PHOTO.shape) < 0.5
    options = {"mask": known, "prior": "wavelet", "iterations": 8, "tolerance": 0}
    learned = distrecon.inpaint(PHOTO, solver="sgp-learned", weights=path, **options).summary
    plain = distrecon.inpaint(PHOTO, solver="fista", **options).summary
    assert learned["parameters"]["learned_iterations"] == 8
    assert learned["objective"] < plain["objective"]


def resume_training(path, folder):
    np.save(folder / "squares.npy", np.kron(np.eye(8), np.ones((10, 10))))
    shutil.copy(path, folder / "w.checkpoint")
    options = {"prior": "dncnn", "steps": 3, "resume": True}
    run = distrecon.train_denoiser(folder / "squares.npy", folder / "w", **options)
    assert run["resumed_from"] == 1


def resume_reconstruction(path, folder):
    """With no iteration left it gives the stored volume, and with many an unbroken run's."""
    options = {"block_size": 2, "minibatch": 2, "tolerance": 0}

    def resumed(iterations):
        output = folder / f"{iterations}.zarr"
        shutil.copytree(path / "checkpoint", f"{output}.distrecon-work/checkpoint")
        found = distrecon.reconstruct(
            path / "dataset", output, resume=True, iterations=iterations, **options
        )
        assert found.summary["resumed_from"] == 5
        return found.volume.values

    stored = np.fromfile(path / "checkpoint/0/5-d0169e4a-x", "<f4")
    seen = stored.reshape(2, 3, 48, 60)[..., 8:40, 10:50]
    assert relative_error(resumed(5), seen - np.median(seen, axis=(2, 3), keepdims=True)) < 1e-6
    # Only the ends agree: the way there depends on the method for TV's proximal map.
    unbroken = distrecon.reconstruct(path / "dataset", iterations=500, **options).volume.values
    assert relative_error(resumed(500), unbroken) < 0.01


def resume_shards(path, folder):
    """Three workers wrote it. In one process it goes on to the volume of an unbroken run."""
    options = {"block_size": 4, "minibatch": 2, "tolerance": 0, "iterations": 9}
    shutil.copytree(path / "checkpoint", f"{folder}/v.distrecon-work/checkpoint")
    data = STORED / "checkpoint-1" / "dataset"
    found = distrecon.reconstruct(data, folder / "v", resume=True, **options)
    unbroken = distrecon.reconstruct(data, **options)
    assert found.summary["resumed_from"] == 4
    assert relative_error(found.volume.values, unbroken.volume.values) < 1e-4


def resume_ct(path, folder):
    """Its prior, that prior's weight and its γ for a missing wedge are no longer the defaults."""
    shutil.copytree(path / "checkpoint", folder / "v.distrecon-work" / "checkpoint")
    options = {"iterations": 6, "tolerance": 0, "block_size": 6, "resume": True}
    found = distrecon.reconstruct(path / "dataset", folder / "v", **options)
    assert (found.summary["resumed_from"], found.summary["parameters"]["prior"]) == (3, "tv")
    assert relative_error(found.volume.values, np.load(path / "unbroken.npy")) < 1e-4


def resume_with_icnn(path, folder):
    """The weights that it began with are no longer the default ones."""
    shutil.copytree(path / "checkpoint", folder / "v.distrecon-work" / "checkpoint")
    options = {"prior": "icnn", "iterations": 6, "tolerance": 0, "block_size": 6, "resume": True}
    found = distrecon.reconstruct(STORED / "checkpoint-1-ct/dataset", folder / "v", **options)
    assert found.summary["resumed_from"] == 3
    assert relative_error(found.volume.values, np.load(path / "unbroken.npy")) < 1e-4


def resume_from_raw_frames(path, folder):
    """The import has changed. Sound frames go on, repaired ones start again from the volume."""

    def resumed(name, change=np.asarray):
        work = Path(tempfile.mkdtemp(dir=folder))
        shutil.copytree(path / name, work / "scan")
        shutil.copytree(path / name / "checkpoint", work / "v.distrecon-work" / "checkpoint")
        np.save(work / "scan/frames.npy", change(np.load(path / name / "frames.npy")))
        return distrecon.reconstruct(
            work / "scan", work / "v", iterations=6, tolerance=0, resume=True
        )

    def with_zinger(frames):
        frames[4, 0, 15] = 20_000
        return frames

    sound, unbroken = resumed("sound"), np.load(path / "sound/unbroken.npy")
    assert sound.summary["resumed_from"] == 3
    assert relative_error(sound.volume.values, unbroken) < 1e-4
    repaired, wide = resumed("sound", with_zinger), resumed("wide")
    for run in (repaired, wide):
        assert "starts from the checkpoint's volume" in " ".join(run.summary["notes"])
    assert relative_error(repaired.volume.values, unbroken) < 0.03
    assert wide.volume.values.shape[2:] == (43, 43)


def dataset_with_a_doubt(path, folder):
    run = distrecon.reconstruct(path, iterations=1).summary
    assert [doubt["kind"] for doubt in run["doubts"]] == ["pixel-values"]


def denoise_with_foe(path, folder):
    found = distrecon.denoise(NOISY, prior="foe", weights=path, sigma=0.1)
    assert (found.values - PHOTO).std() < 0.05


def dataset(modality, shape, pixel_um):
    return functools.partial(reconstruct_dataset, modality=modality, shape=shape, pixel_um=pixel_um)


OPENERS = {
    "checkpoint-1": resume_reconstruction,
    "checkpoint-2": resume_shards,
    "checkpoint-1-ct": resume_ct,
    "checkpoint-1-icnn": resume_with_icnn,
    "checkpoint-1-raw": resume_from_raw_frames,
    "dataset-2": dataset_with_a_doubt,
    "dataset-1": dataset("idt", [3, 6, 8], 0.25),
    "dataset-1-ct": dataset("ct", [3, 2, 8], 2),
    "dataset-1-odt": dataset("odt", [3, 2, 8], 0.2),
    "foe-1.safetensors": denoise_with_foe,
    "icnn-1.safetensors": denoise_with_icnn,
    "stepsize-1.safetensors": inpaint_with_learned_steps,
    "training-checkpoint-1.safetensors": resume_training,
    "volume-1": read_volume,
    "weights-1.safetensors": denoise_with_cnn,
}
"""For each entry, a function of its path and of an empty folder that opens it and checks it."""


@pytest.mark.parametrize("name", sorted({*OPENERS, *(path.name for path in STORED.iterdir())}))
def test_every_stored_entry_opens_through_the_public_interface(name, tmp_path):
    assert name in OPENERS, f"add a way to open tests/stored/{name} to OPENERS"
    OPENERS[name](STORED / name, tmp_path)


def test_a_checkpoint_of_version_1_resumes_on_shards_as_in_one_process(tmp_path, monkeypatch):
    use_threads_for_shards(monkeypatch)
    options = {"block_size": 2, "minibatch": 2, "iterations": 9, "tolerance": 0, "resume": True}
    path, volumes = STORED / "checkpoint-1", []
    for workers in (0, 3):
        output = tmp_path / f"{workers}.zarr"
        shutil.copytree(path / "checkpoint", f"{output}.distrecon-work/checkpoint")
        run = distrecon.reconstruct(
            path / "dataset", output, workers=workers, distribute="volume", **options
        )
        assert run.summary["resumed_from"] == 5
        volumes.append(run.volume.values)
    assert relative_error(*volumes) < 1e-4
