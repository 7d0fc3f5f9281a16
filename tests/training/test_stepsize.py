import functools

import numpy as np
import pytest
import skimage.data
import torch

import distrecon
from distrecon.solvers.learned.network import shrink
from distrecon.solvers.learned.weights import read_network
from distrecon.training import stepsize
from distrecon.training.forward_models import FORWARD_MODELS
from distrecon.training.training_problems import draw_problem

PHOTO = skimage.data.camera() / np.float32(255)


@pytest.fixture
def images(tmp_path, monkeypatch):
    small = functools.partial(stepsize.StepRecipe, lessons=4, side=32)
    monkeypatch.setattr(stepsize, "StepRecipe", small)
    np.save(tmp_path / "clean.npy", PHOTO.reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(-1, 64, 64))
    return tmp_path / "clean.npy"


@pytest.mark.parametrize("kind", FORWARD_MODELS)
def test_a_lessons_solution_is_a_fixed_point_of_the_proximal_gradient_step(kind):
    clean = torch.from_numpy(PHOTO[None, 100:132, 200:232].copy())
    lesson = draw_problem(kind, clean, np.random.default_rng(4))
    first, last = (
        (shrink(c - lesson.gradient(c), 1) - c).norm() for c in (lesson.start, lesson.solution)
    )
    assert last < 0.01 * first


@pytest.mark.parametrize("scaling", ["diagonal", "scalar"])
def test_training_helps_on_another_picture(images, tmp_path, scaling):
    picture = skimage.data.coins()[30:94, 20:84]
    options = {"mask": np.random.default_rng(0).random(picture.shape) < 0.5, "iterations": 4}

    def objective(steps):
        path = tmp_path / str(steps)
        distrecon.train_stepsize(images, path, scaling=scaling, task="inpaint", steps=steps)
        found = distrecon.inpaint(picture, solver="sgp-learned", weights=path, **options).summary
        assert found["parameters"]["scaling"] == scaling
        return found["objective"]

    assert objective(40) < 0.99 * objective(1)


def test_a_resumed_run_equals_an_unbroken_one(images, tmp_path):
    def stop(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    train = functools.partial(distrecon.train_stepsize, images, steps=3, task="fourier")
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "a", progress=stop)
    assert train(tmp_path / "a", resume=True)["resumed_from"]
    train(tmp_path / "b")
    resumed, unbroken = (read_network(path=tmp_path / name).state_dict() for name in "ab")
    assert all(torch.equal(resumed[name], unbroken[name]) for name in unbroken)
