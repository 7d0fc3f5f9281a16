"""The package against the table of valid combinations in tests/combinations.py."""

import functools
import itertools
import re
from pathlib import Path

import pytest

import distrecon
from distrecon.losses import LOSSES
from distrecon.modalities import MODALITIES
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS
from tests import combinations
from tests.combinations import EVERY, VALID
from tests.scans import relative_error

INVALID = [each for each in EVERY if each.conflicts]

FEW_VIEWS = {"size": 24, "frames": 3, "beads": 2, "contrast": 0.005, "photons": 1e5}
SIMULATIONS = {
    ("idt", "born"): {"size": 24, "frames": 8, "beads": 2},
    # The beads scatter so strongly that the Born model's volume leaves much to improve.
    ("idt", "multislice"): {"size": 24, "frames": 8, "beads": 2, "contrast": 0.15},
    ("idt", "thin"): {"size": 24, "frames": 8, "beads": 2, "contrast": 0.15},
    # With so few views, the direct solution is full of streaks.
    ("ct", "parallel"): {"size": 32, "frames": 6, "shapes": 4},
    ("ct", "general"): {"size": 32, "frames": 7, "shapes": 4, "geometry": "fan"},
    ("odt", "rytov"): FEW_VIEWS,
    ("odt", "born"): FEW_VIEWS,
    ("odt", "multislice"): {"size": 24, "frames": 4, "beads": 2, "contrast": 0.05},
}

WARM_STARTS = {
    ("idt", "multislice"): lambda loss: {"model": "born", "prior": "tv", "loss": loss},
    ("idt", "thin"): lambda loss: {"model": "born", "prior": "tv", "loss": loss},
    ("ct", "parallel"): lambda loss: {"solver": "direct"},
    ("ct", "general"): lambda loss: {"solver": "direct"},
    ("odt", "rytov"): lambda loss: {"model": "rytov", "solver": "direct"},
    ("odt", "born"): lambda loss: {"model": "born", "solver": "direct"},
}
"""The options that give the volume from which a model starts, as the manual describes it.

The others start from zero. ODT's multi-slice model is told to: its warm start has had total
variation, which suits the simulated cell better than `quadratic` or `wavelet` can at their best.
"""


def iterations(combination):
    """BM3D takes a second for any slice, however small. Subgradient steps converge as 1/√k."""
    if combination.prior == "bm3d":
        return 7 if combination.loss == "l1" else 4  # l1's inexact proximal steps start slowly
    return 200 if combination.solver == "subgradient" else 30


def is_affordable(combination):
    """So few iterations with BM3D go far in plain CT, and elsewhere only by default."""
    is_default = (combination.solver, combination.loss) == ("ipa-vr", "l2")
    return combination.prior != "bm3d" or combination.scan[1] == "parallel" or is_default


COVERING_SET = combinations.covering_set(list(filter(is_affordable, VALID)))


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Gives the dataset of one slice that a model is tried on, and its true volume."""

    @functools.cache
    def simulate(scan):
        folder, write = tmp_path_factory.mktemp("scan"), getattr(distrecon, f"simulate_{scan[0]}")
        made = write(folder / "raw", slices=1, **SIMULATIONS[scan])
        dataset = distrecon.import_scan(made["scan"], folder / "d.zarr")["path"]
        return dataset, distrecon.read_volume(made["truth"]).values

    return simulate


@pytest.fixture(scope="module")
def warm_start_error(simulated):
    @functools.cache
    def error(scan, loss):
        dataset, truth = simulated(scan)
        start = distrecon.reconstruct(dataset, **WARM_STARTS[scan](loss))
        return relative_error(start.volume.values, truth)

    return error


class WorkBeganError(Exception):
    pass


@pytest.fixture(scope="module")
def refusal(simulated):
    """Gives the message that refuses a combination before any work, or None if work begins."""

    def stop(stage, done, total):
        raise WorkBeganError

    @functools.cache
    def ask(combination):
        dataset, _ = simulated(combination.scan)
        with pytest.raises((distrecon.InputError, WorkBeganError)) as raised:
            distrecon.reconstruct(dataset, progress=stop, **combination.options)
        return None if raised.type is WorkBeganError else str(raised.value)

    return ask


def read(combination, message):
    """Return a refusal's reason without its names, and the combinations that it advises."""
    modality = combination.scan[0]
    changes = {
        **{scan[1]: {"scan": scan} for scan in combinations.MODELS if scan[0] == modality},
        **{name: {"solver": name} for name in combinations.SOLVERS},
        **{name: {"prior": name} for name in combinations.PRIORS},
        **{name: {"loss": name} for name in combinations.LOSSES},
    }
    reason, _, advice = (
        re.findall(r"[\w-]+", part) for part in message.lower().partition("choose")
    )
    advised = [combination._replace(**changes[word]) for word in advice if word in changes]
    return [word for word in reason if word not in changes], advised


def test_the_table_names_every_model_solver_prior_and_loss_of_the_package():
    models = {(name, model) for name in MODALITIES for model in MODALITIES[name].models}
    assert set(combinations.MODELS) == models
    assert set(combinations.SOLVERS) == set(SOLVERS)
    assert set(combinations.PRIORS) == set(PRIORS)
    assert set(combinations.LOSSES) == set(LOSSES)


def test_the_manual_shows_the_table():
    written = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text()
    assert written == combinations.page(), "run python -m tests.combinations > docs/combinations.md"


def test_every_valid_combination_is_accepted(refusal):
    assert {str(each): refusal(each) for each in VALID if refusal(each)} == {}


def test_every_invalid_combination_is_refused_before_any_work(refusal):
    assert [str(each) for each in INVALID if not refusal(each)] == []


def test_every_choice_that_a_refusal_advises_ends_a_conflict(refusal):
    for each in INVALID:
        _, advised = read(each, refusal(each))
        assert advised, f"{each}: {refusal(each)}"
        for choice in advised:
            assert each.conflicts - choice.conflicts, f"{each}: {refusal(each)}"


def test_no_choice_that_a_refusal_advises_is_refused_for_the_same_reason(refusal):
    for each in INVALID:
        reason, advised = read(each, refusal(each))
        for choice in filter(refusal, advised):
            assert read(choice, refusal(choice))[0] != reason, f"{each}: {refusal(each)}"


def test_any_advice_that_is_followed_leads_to_a_run_within_four_refusals(refusal):
    """One for each option, since a message speaks of one conflict and there may be several."""
    refused = set(INVALID)
    for _ in range(4):
        tried = {choice for each in refused for choice in read(each, refusal(each))[1]}
        refused = set(filter(refusal, tried))
    assert sorted(map(str, refused)) == []


def test_the_covering_set_is_valid_and_holds_every_valid_pair_of_choices():
    assert set(COVERING_SET) <= set(VALID)
    for i, j in itertools.combinations(range(4), 2):
        assert {(run[i], run[j]) for run in COVERING_SET} == {(run[i], run[j]) for run in VALID}


@pytest.mark.parametrize("run", COVERING_SET, ids=str)
def test_a_run_ends_at_least_a_tenth_nearer_the_truth_than_it_began(
    simulated, warm_start_error, run
):
    dataset, truth = simulated(run.scan)
    # `direct` is the warm start itself, and BM3D has too few iterations to improve on one.
    is_warm = run.scan in WARM_STARTS and run.solver != "direct" and run.prior != "bm3d"
    # The middle stage would do the solver's work for it.
    options = run.options | ({"quick_epochs": 0} if run.scan[0] == "idt" else {})
    found = distrecon.reconstruct(
        dataset, **options, warm_start=is_warm, iterations=iterations(run), tolerance=0
    )
    before = warm_start_error(run.scan, run.loss) if is_warm else 1
    assert relative_error(found.volume.values, truth) < 0.9 * before
