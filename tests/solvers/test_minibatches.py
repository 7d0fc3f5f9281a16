from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from distrecon.solvers.minibatches import Schedule


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 5))
def test_an_epoch_visits_every_block_in_full_minibatches_without_repeats(blocks, minibatch, epoch):
    schedule = Schedule(blocks, min(minibatch, blocks))
    draws = [schedule.draw(epoch * schedule.epoch + i) for i in range(schedule.epoch)]
    assert {block for draw in draws for block in draw} == set(range(blocks))
    assert {len(set(draw)) for draw in draws} == {schedule.minibatch}


def test_epochs_are_reshuffled():
    draws = [Schedule(10, 1).draw(i) for i in range(20)]
    assert draws[:10] != draws[10:]


def test_iid_draws_are_uniform_and_with_replacement():
    draws = [Schedule(5, 2, "iid").draw(i) for i in range(1000)]
    assert all(340 < n < 460 for n in Counter(b for draw in draws for b in draw).values())
    assert 150 < sum(first == second for first, second in draws) < 250
