"""Runs that are killed, stopped or starved of disk at random moments, on a disk and on S3.

tests/faults.py describes a round, and what must hold after it.
"""

import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator

from benchmarks.harness import Figure

IN_PROCESS, ON_RAY = range(180), range(20)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    from tests.faults import Rounds  # they need the extra `dev`
    from tests.s3 import s3_bucket

    with tempfile.TemporaryDirectory() as folder, s3_bucket() as bucket:
        rounds = Rounds(folder, bucket)
        for where, play, seeds in (
            ("in process", rounds.in_process, IN_PROCESS),
            ("on Ray", rounds.on_ray, ON_RAY),
        ):
            outcomes = []
            for seed in seeds:
                try:
                    outcomes.append(play(seed))
                except Exception:
                    print(
                        f"  The seed {seed} failed {where}.\n{traceback.format_exc()}", flush=True
                    )
            for field in ("store", "victim", "fault", "exit_code", "found"):
                for value, count in sorted(Counter(getattr(o, field) for o in outcomes).items()):
                    yield Figure(f"Rounds {where} with the {field} {value}", count)
            yield Figure(f"Rounds {where} that failed", len(seeds) - len(outcomes), at_most=0)
