import numpy as np
import pytest
import safetensors.torch
import skimage.data
import torch
from PIL import Image

import distrecon
from distrecon.priors.networks.dncnn import DnCnn
from distrecon.priors.networks.weights import Weights
from distrecon.training.orthogonal import OrthogonalDnCnn
from tests.dense import operator_norm
from tests.scans import relative_error

CAMERA = skimage.data.camera()


@pytest.fixture
def images(tmp_path):
    (folder := tmp_path / "images").mkdir()
    Image.fromarray(CAMERA[:200]).save(folder / "a.png")
    np.save(
        folder / "volume.npy", -1e-4 * np.stack([CAMERA[i:][:90, :300] for i in range(99, 399, 10)])
    )
    return folder


def stopped(images, output, at, **options):
    def stop(stage, done, total):
        if (stage, done) == ("Training", at):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distrecon.train_denoiser(images, output, progress=stop, **options)


@pytest.mark.parametrize("prior", ["cnn", "dncnn"])
def test_training_on_pictures_and_volumes_gives_weights_that_denoise(images, tmp_path, prior):
    run = distrecon.train_denoiser(images, tmp_path / "w", prior=prior, steps=45)
    assert (run["recipe"]["steps"], run["recipe"]["picture_count"]) == (45, 30)
    assert run["holdout_psnr_db"] > 24
    clean = CAMERA[400:500, 300:400] / 255
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    found = distrecon.denoise(noisy, prior=prior, weights=tmp_path / "w", sigma=0.1)
    assert (found.values - clean).std() < 0.07
    assert sorted(path.name for path in tmp_path.iterdir()) == ["images", "w"]


@pytest.mark.parametrize("prior", ["cnn", "dncnn"])
def test_a_resumed_run_equals_an_unbroken_one(images, tmp_path, monkeypatch, prior):
    monkeypatch.setattr("distrecon.training.loop._SAVE_SECONDS", 0)
    distrecon.train_denoiser(images, tmp_path / "whole", prior=prior, steps=5)
    stopped(images, tmp_path / "w", 3, prior=prior, steps=5)
    run = distrecon.train_denoiser(images, tmp_path / "w", prior=prior, steps=5, resume=True)
    assert run["resumed_from"] == 3
    whole, resumed = (Weights.read(prior, tmp_path / name).state for name in ("whole", "w"))
    assert all(torch.allclose(whole[name], resumed[name], atol=1e-6) for name in whole)


def test_a_checkpoint_is_neither_lost_nor_used_for_another_run(images, tmp_path):
    stopped(images, tmp_path / "w", 1, steps=5)
    before = (tmp_path / "w.checkpoint").read_bytes()
    for source, options, words in (
        (images, {"steps": 5}, "Add --resume"),
        (images, {"steps": 6, "resume": True}, "differed in its steps"),
        (images / "a.png", {"steps": 5, "resume": True}, "differed in its pictures"),
    ):
        with pytest.raises(distrecon.InputError, match=words):
            distrecon.train_denoiser(source, tmp_path / "w", **options)
    assert (tmp_path / "w.checkpoint").read_bytes() == before


def test_unfit_images_are_named(images, tmp_path):
    np.save(images / "small.npy", np.eye(20))
    assert "small.npy" in distrecon.train_denoiser(images, tmp_path / "w", steps=1)["notes"][0]
    with pytest.raises(distrecon.InputError, match="smaller than 72"):
        distrecon.train_denoiser(images / "small.npy", tmp_path / "other")


def test_any_parameters_give_a_dncnn_whose_convolutions_have_the_norm_one():
    trainee, plain, x = OrthogonalDnCnn().requires_grad_(False), DnCnn(), torch.randn(1, 1, 40, 40)
    for parameter in trainee.parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    plain.requires_grad_(False).load_state_dict(trainee.export())
    assert relative_error(plain(x), trainee(x)) < 1e-4
    for layer in plain.layers:
        assert operator_norm(layer.weight, 16) == pytest.approx(1, abs=0.01)


def test_a_checkpoint_holds_muons_momentum_in_each_kernels_shape_as_version_1_does(
    images, tmp_path
):
    stopped(images, tmp_path / "w", 1, prior="cnn", steps=5)
    stored = safetensors.torch.load_file(tmp_path / "w.checkpoint")
    muons = {name: tensor for name, tensor in stored.items() if name.startswith("0/")}
    assert {name.rpartition("/")[2] for name in muons} == {"momentum"}
    assert muons["0/0/momentum"].shape == stored["module/network.before.first.weight"].shape
    assert all(momentum.any() for momentum in muons.values())
