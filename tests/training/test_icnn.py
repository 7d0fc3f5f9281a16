import numpy as np
import pytest
import skimage.data
import torch

import distrecon
from distrecon.numerics.arrays import CPU
from distrecon.priors.convex.prior import Icnn
from distrecon.priors.convex.weights import ConvexWeights
from distrecon.training.degradations import DEGRADATIONS
from tests.priors.test_icnn import assert_convex

SMALL = {"filters": 8, "kernel": 3, "units": 8, "pool": 8}
PHOTO = skimage.data.camera() / np.float32(255)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "stack.npy"
    np.save(path, PHOTO.reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64))
    return path


def separation(path, task):
    """How much higher R is on spoilt patches, for each unit of its slope and of their distance."""
    network = ConvexWeights.read(task, path).network(CPU)
    clean = np.ascontiguousarray(
        skimage.data.moon()[:256].reshape(-1, 64, 512)[..., :64] / 255, "f4"
    )
    spoilt = DEGRADATIONS[task](clean, np.random.default_rng(0))
    x, y = (torch.from_numpy(each)[:, None] for each in (clean, spoilt))
    return float(
        (network.value(y) - network.value(x)).sum()
        / (network.subgradient(y).norm() * (y - x).norm())
    )


@pytest.mark.parametrize(
    ("task", "form"),
    [("salt-and-pepper", {}), ("inpaint", {"depth": 2}), ("ct", {"depth": 2, "residual": True})],
)
def test_training_keeps_convexity_and_tells_spoilt_pictures_better(images, tmp_path, task, form):
    for steps in (1, 60):
        run = distrecon.train_icnn(
            images, tmp_path / str(steps), task=task, steps=steps, **SMALL, **form
        )
        assert_convex(ConvexWeights.read(task, tmp_path / str(steps)).network(CPU), (20, 27), 0)
    assert run["holdout_preferred"] > 0.9
    assert separation(tmp_path / "60", task) > separation(tmp_path / "1", task)


def test_without_images_it_trains_convex_3d_filters_that_remove_noise(tmp_path, monkeypatch):
    monkeypatch.setattr("distrecon.training.examples._GENERATED_VOLUMES", 3)
    run = distrecon.train_icnn(None, tmp_path / "w", steps=40, **SMALL)
    weights = ConvexWeights.read("volume", tmp_path / "w")
    assert (run["recipe"]["picture_count"], weights.state["filters_0"].shape) == (3, (8, 3, 3, 3))
    assert_convex(weights.network(CPU), (9, 11), 0)
    clean = torch.tensor(PHOTO[100:140, 200:240]).expand(1, 8, 40, 40)
    noise = 0.15 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    assert (Icnn(weights, iterations=40)(clean + noise, 0.35) - clean).norm() < 0.7 * noise.norm()


def test_the_tasks_for_pictures_need_images(tmp_path):
    with pytest.raises(distrecon.InputError, match="choose the task volume"):
        distrecon.train_icnn(None, tmp_path / "w", task="inpaint")


def test_a_resumed_run_equals_an_unbroken_one(images, tmp_path):
    def stop(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distrecon.train_icnn(images, tmp_path / "a", steps=5, progress=stop, **SMALL)
    with pytest.raises(distrecon.InputError, match="differed in its task"):
        distrecon.train_icnn(images, tmp_path / "a", steps=5, resume=True, task="ct", **SMALL)
    assert distrecon.train_icnn(images, tmp_path / "a", steps=5, resume=True, **SMALL)[
        "resumed_from"
    ]
    distrecon.train_icnn(images, tmp_path / "b", steps=5, **SMALL)
    resumed, unbroken = (ConvexWeights.read("ct", tmp_path / name).state for name in "ab")
    assert all(torch.equal(resumed[name], unbroken[name]) for name in unbroken)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"kernel": 4}, "odd number"), ({"task": "blur"}, "salt-and-pepper"), ({"depth": 0}, "depth")],
)
def test_bad_options_are_refused(images, tmp_path, options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.train_icnn(images, tmp_path / "w", **options)
