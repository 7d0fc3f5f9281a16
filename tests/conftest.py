import gc
import os
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import distrecon
from tests import scans

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

GUARD = Path(__file__).parent / "guard"
DATA = Path(os.environ.get("DISTRECON_DATA", Path(__file__).parents[2] / "shared" / "data"))
LONGEST_FILES = ["test_cluster.py", "test_ray.py", "test_combinations.py", "test_shards.py"]


def pytest_configure(config):
    gc.set_threshold(100_000)  # frequent collections would cost a minute
    sys.path.insert(0, str(GUARD))
    import loopback_guard

    log = tempfile.NamedTemporaryFile(prefix="network-")  # noqa: SIM115
    config.add_cleanup(log.close)
    os.environ[loopback_guard.LOG] = log.name
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(GUARD), os.getenv("PYTHONPATH")]))
    loopback_guard.install()
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  (or other tests starve the workers)


def pytest_collection_modifyitems(items):
    """Put the longest files first, so that each process starts with one and all end together."""
    ranks = {name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.name, len(ranks)))


@pytest.fixture(autouse=True)
def _seeded_and_on_loopback():
    log = Path(os.environ["DISTRECON_TEST_NETWORK_LOG"])
    torch.manual_seed(0)
    yield
    attempts = log.read_text()
    log.write_text("")
    assert not attempts, "something reached beyond loopback"


@pytest.fixture
def threads():
    """Sets the number of threads, for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def measured():
    def folder(name):
        if not (DATA / name).is_dir():
            reason = f"the measured data {name} is not in {DATA}; see docs/development.md"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        return DATA / name

    return folder


@pytest.fixture
def scan(tmp_path):
    """A small clean scan on disk, for a test to change."""
    return scans.ScanFolder(tmp_path / "scan")


@pytest.fixture(scope="session")
def beads(tmp_path_factory):
    """A small simulated scan's scan.toml. Tests leave it as it is."""
    folder = tmp_path_factory.mktemp("simulated") / "beads"
    return distrecon.simulate_idt(folder, size=48, slices=5, frames=24, beads=3)["scan"]
