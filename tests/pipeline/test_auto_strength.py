"""Whole runs with --strength auto."""

import numpy as np
import pytest

import distrecon
from distrecon.priors.networks.weights import SHIPPED
from tests import cylinder, discs
from tests.measured import YARDSTICK
from tests.scans import LEDS, counts, in_memory, relative_error

ROD = discs.scan(discs.phantom(40), 24, rows=2, photons=1000)


def test_noisy_beads_come_out_near_the_best_strength_and_as_with_that_number(tmp_path):
    made = distrecon.simulate_idt(tmp_path / "s", size=64, slices=7, beads=3, photons=500, seed=2)
    truth = distrecon.read_volume(made["truth"]).values
    auto = distrecon.reconstruct(made["scan"], strength="auto")
    chosen = auto.summary["parameters"]["strength"]
    fixed = {s: distrecon.reconstruct(made["scan"], strength=s).volume for s in {chosen, 1, 2, 4}}
    errors = {strength: relative_error(found.values, truth) for strength, found in fixed.items()}
    assert np.array_equal(auto.volume.values, fixed[chosen].values)
    assert errors[chosen] < min(10 ** (0.5 / 20) * min(errors.values()), errors[1])
    assert auto.summary["frames_used"] == 48


def test_two_beads_in_an_empty_field_come_out_near_the_best_strength(tmp_path):
    made = distrecon.simulate_idt(tmp_path / "s", size=64, slices=9, beads=2, seed=11)
    truth = distrecon.read_volume(made["truth"]).values
    auto, *fixed = (
        relative_error(distrecon.reconstruct(made["scan"], strength=s).volume.values, truth)
        for s in ("auto", 1, 2, 4)
    )
    assert 20 * np.log10(auto / min(fixed)) < 0.5


def test_with_a_missing_wedge_the_strength_is_not_lowered(tmp_path):
    made = distrecon.simulate_ct(tmp_path / "s", size=48, slices=2, frames=48, span_deg=120)
    run = distrecon.reconstruct(made["scan"], strength="auto", iterations=1).summary
    assert run["strength_search"]["tried"][0]["strength"] == 1 == run["parameters"]["strength"]
    assert "no strength below 1" in " ".join(run["notes"])


def test_a_network_keeps_to_its_range_of_noise_and_its_strength_acts_through_gamma():
    weak, strong = (
        distrecon.reconstruct(ROD, prior="cnn", strength=s, iterations=1).summary["parameters"]
        for s in (16, 32)
    )
    assert strong["sigma"] == pytest.approx(weak["sigma"])
    assert strong["gamma"] == pytest.approx(weak["gamma"] / 2)


@pytest.mark.parametrize(
    ("scan", "options"),
    [
        (ROD, {"loss": "poisson", "bin": 2, "nonnegative": True}),
        (ROD, {"prior": "cnn"}),
        (ROD, {"solver": "sgp-learned"}),
        (ROD, {"prior": lambda x, sigma: x / (1 + 1e4 * sigma**2)}),
        (cylinder.scan(0.01, range(0, 360, 45)), {"model": "multislice"}),
        (in_memory(), {"solver": "direct", "periodic": True}),
        (in_memory(counts((12, 80, 40))), {"regions": "2x1", "loss": "l1"}),
    ],
    ids=["poisson", "network", "learned steps", "function", "multislice", "tikhonov", "regions"],
)
def test_each_kind_of_run_gets_a_strength_that_was_tried_around(scan, options):
    run = distrecon.reconstruct(scan, strength="auto", iterations=4, **options).summary
    tried = run["strength_search"]["tried"]
    assert tried[0]["strength"] <= run["parameters"]["strength"] <= tried[-1]["strength"]
    assert len({trial["misfit"] for trial in tried}) == len(tried) > 2


def test_the_frames_that_score_the_result_have_no_part_in_the_choice():
    spoilt = counts()
    spoilt[1::4] = spoilt[1::4, ::-1]
    clean, other = (
        distrecon.reconstruct(in_memory(frames), strength="auto", holdout=4, iterations=3).summary
        for frames in (counts(), spoilt)
    )
    assert clean["strength_search"] == other["strength_search"]
    assert clean["holdout_explained"] != other["holdout_explained"]


def test_the_trials_take_the_part_with_the_sample():
    frames = np.full((12, 100, 300), 1000)
    frames[:, 30:70, 220:280] += counts((12, 40, 60)) - 175
    run = distrecon.reconstruct(in_memory(frames), strength="auto", iterations=1).summary
    left, right = map(int, run["strength_search"]["crop"].partition(",")[2].split(":"))
    assert right - left == 96
    assert left <= 220 < 280 <= right


@pytest.mark.parametrize(
    ("scan", "options", "words"),
    [
        (ROD, {"solver": "direct"}, "nothing to choose"),
        (in_memory(), {"prior": "none"}, "nothing to choose"),
        (in_memory(np.full((12, 32, 40), 100)), {}, "stays at 1"),
    ],
)
def test_with_nothing_to_choose_the_run_says_so(scan, options, words):
    run = distrecon.reconstruct(scan, strength="auto", iterations=1, **options).summary
    assert words in " ".join(run["notes"])


@pytest.mark.parametrize(
    ("scan", "weights", "warns"),
    [(in_memory(), "ct", True), (in_memory(), "volume", False), (ROD, "ct", False)],
)
def test_flat_convex_filters_are_warned_of_where_frames_cannot_judge_depth(scan, weights, warns):
    options = {"prior": "icnn", "weights": SHIPPED / f"icnn-{weights}.safetensors"}
    run = distrecon.reconstruct(scan, strength="auto", iterations=1, **options).summary
    assert ("into one slice" in " ".join(run["notes"])) == warns


def test_what_has_too_few_frames_is_refused():
    with pytest.raises(distrecon.InputError, match=r"needs 4 to fit\. This run has 3"):
        distrecon.reconstruct(in_memory(counts()[:3], LEDS[:3]), strength="auto")
    with pytest.raises(distrecon.InputError, match="give a number"):
        distrecon.denoise(np.zeros((8, 8)), strength="auto")
    with pytest.raises(distrecon.InputError, match="or auto"):
        distrecon.reconstruct(in_memory(), strength="best")


def test_it_can_be_planned():
    assert distrecon.plan(ROD, strength="auto")["parameters"]["strength"] == "auto"


def test_the_algae_yardstick_is_reached(measured):
    run = distrecon.reconstruct(measured("idt-algae"), strength="auto", **YARDSTICK).summary
    assert run["holdout_explained"] > 0.905
