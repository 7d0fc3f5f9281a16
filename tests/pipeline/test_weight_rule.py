import pytest
from hypothesis import given
from hypothesis import strategies as st

from distrecon.pipeline.choose_weight.rule import Trial, choose, is_wanted


def ladder(misfit, noise_share=1.0):
    return {k: Trial(misfit(k), noise_share) for k in range(-6, 7)}


def walked(every, in_turn):
    up, down = {}, {}
    while is_wanted(k := len(up), up):
        up[k] = every[k]
    while is_wanted(k := -1 - len(down), up | down if in_turn else down):
        down[k] = every[k]
    return up | down


@pytest.mark.parametrize("best", [0.3, 1.0, 3.6])
def test_in_pure_noise_the_best_predictor_is_chosen(best):
    assert choose(ladder(lambda k: 100 + (k - best) ** 2)) == pytest.approx(2**best, rel=0.04)


def test_where_the_model_errs_a_stronger_one_is():
    # A doubling from k adds 2k + 1, which is 1.5% of the misfit between k = 2 and 3.
    assert 2**2.5 < choose(ladder(lambda k: 400 + k**2, noise_share=0)) < 2**3.5


def test_a_plain_denoiser_gets_the_best_predictor_however_flat_the_misfit():
    flat = ladder(lambda k: 1000 + (k - 1) ** 2, noise_share=0)
    assert choose(flat, saturates=True) == 2


def test_the_default_is_lowered_only_for_a_clear_gain():
    assert choose(ladder(lambda k: 1.01**k)) == 1
    assert choose(ladder(lambda k: 1 + 4.0 ** (k + 3), noise_share=0)) < 0.15


def test_the_search_ends_at_its_limits():
    assert choose(ladder(lambda k: 0.5**k)) == 64
    assert choose(ladder(lambda k: 4.0**k)) == 0.016


@given(st.lists(st.floats(1, 1.5), min_size=13, max_size=13), st.floats(0, 1), st.booleans())
def test_trials_that_are_skipped_would_not_change_the_choice(misfits, noise_share, in_turn):
    every = ladder(lambda k: misfits[k], noise_share)
    assert choose(walked(every, in_turn)) == choose(every)
