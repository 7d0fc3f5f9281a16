"""A few of the rounds that `python -m benchmarks faults` runs by the hundred."""

import itertools

import pytest

from tests.faults import FAULTS, Rounds
from tests.s3 import s3_bucket


@pytest.fixture(scope="module")
def rounds(tmp_path_factory):
    with s3_bucket("faults") as bucket:
        yield Rounds(tmp_path_factory.mktemp("faults"), bucket)


CASES = [*itertools.product(["local"], FAULTS), ("s3", "kill"), ("s3", "full")]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=str)
def test_a_fault_leaves_the_input_a_whole_volume_and_a_run_that_resumes(rounds, seed, case):
    outcome = rounds.in_process(seed, *case)
    assert outcome.exit_code in {"kill": (-9,), "terminate": (143,)}.get(case[1], (0, 1, 2))
