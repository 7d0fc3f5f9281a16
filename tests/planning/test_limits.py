"""Limits, as Slurm, Kubernetes and Docker present them."""

import os
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

import distrecon
from distrecon.engines.on_ray.nodes import _Answer
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.planning import limits
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources, Node, own_cores
from tests.scans import in_memory

GIB = 2**30
JOB = "system.slice/slurmstepd.scope/job_7"
UNLIMITED_V1 = 9223372036854771712
SYSTEMS = {
    "Slurm, version 2": (
        f"0::/{JOB}/step_batch/user/task_0",
        ["/ @ rw - cgroup2 cgroup2 rw,nsdelegate"],
        {
            f"{JOB}/memory.max": 16 * GIB,
            f"{JOB}/memory.stat": f"anon {2 * GIB}\nfile {9 * GIB}\nshmem 0",
            f"{JOB}/cpu.max": "250000 100000",
            f"{JOB}/step_batch/user/task_0/memory.max": "max",
            f"{JOB}/step_batch/user/task_0/cpu.max": "max 100000",
        },
        (15 * GIB, 3),
    ),
    "Slurm, version 1": (
        "5:cpu,cpuacct:/slurm/uid_1/job_7\n4:memory:/slurm/uid_1/job_7/step_0\n0::/user.slice",
        ["/ @/memory rw - cgroup cgroup rw,memory", "/ @/cpu rw - cgroup cgroup rw,cpu,cpuacct"],
        {
            "memory/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes": 16 * GIB,
            "memory/slurm/uid_1/job_8/memory.limit_in_bytes": GIB,
            "cpu/slurm/uid_1/job_7/cpu.cfs_quota_us": -1,
            "cpu/slurm/uid_1/job_7/cpu.cfs_period_us": 100000,
        },
        (16 * GIB, None),
    ),
    "a pod": (
        "0::/",
        ["/ @ ro - cgroup2 cgroup rw"],
        {"memory.max": 128 * GIB, "memory.high": "max", "cpu.max": "1600000 100000"},
        (128 * GIB, 16),
    ),
    "Docker, version 1": (
        "5:cpu,cpuacct:/docker/ab\n4:memory:/docker/ab",
        [
            "/docker/ab @/memory ro - cgroup cgroup rw,memory",
            "/docker/ab @/cpu ro - cgroup cgroup rw,cpu,cpuacct",
        ],
        {
            "memory/memory.limit_in_bytes": 4 * GIB,
            "memory/memory.stat": f"rss 5\nshmem 7\ntotal_rss {GIB}\ntotal_shmem {GIB}",
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
        },
        (3 * GIB, 1),
    ),
    "no control groups": ("", [], {}, (501 * GIB, None)),
}


@pytest.fixture
def present(tmp_path, monkeypatch):
    """Shows a system's files to a process of 1 GiB, on a node with 500 GiB free."""

    def show(name):
        groups, mounts, files, expected = SYSTEMS[name]
        mounts = [f"30 25 0:26 {each}".replace("@", f"{tmp_path}/fs") for each in mounts]
        files = {f"fs/{name}": text for name, text in files.items()}
        for file, text in {"cgroup": groups, "mountinfo": "\n".join(mounts), **files}.items():
            (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file).write_text(str(text))
        monkeypatch.setattr(limits, "PROCESS", tmp_path)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GIB))
        monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GIB))
        return expected

    return show


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_limits_are_those_of_the_processes_own_groups(present, name):
    expected = present(name)
    assert (limits.available_memory(), limits.core_quota()) == expected


def test_a_run_keeps_to_its_limits_and_gives_the_threads_back(present, threads):
    present("Docker, version 1")
    threads(2)
    run = distrecon.reconstruct(in_memory(), iterations=1).summary
    assert (run["parameters"]["memory"], run["threads"]) == (3 * GIB, 1)
    assert torch.get_num_threads() == 2


def test_a_ray_jobs_driver_takes_the_cores_that_it_may_use(threads, monkeypatch):
    threads(1)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6))
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 32)
    monkeypatch.setattr("distrecon.planning.resources.core_quota", lambda: None)
    with own_cores():
        assert torch.get_num_threads() == 6
        with own_cores(most=4):  # Ray has only so many of this node's
            assert torch.get_num_threads() == 4


def test_a_pod_counts_as_its_size_and_not_as_the_sum_that_ray_gives():
    by_ray = Node("a", 64, 0, (128 + 38) * GIB, 38 * GIB)
    answer = _Answer("pod", "0.1.0", {}, 128 * GIB, shared_memory=8 * GIB, core_quota=16)
    assert answer.limiting(by_ray) == Node("a", 16, 0, 128 * GIB, 8 * GIB)


def planned(resources, **options):
    scan = in_memory(
        np.broadcast_to(np.uint8(100), (12, 900, 900)), z_um={"start": -7, "stop": 8, "step": 1}
    )
    settings = distrecon.Settings(workers=2, **options)
    return make_plan(open_source(scan, Notes()), settings, resources)


def test_a_small_head_with_no_workers_is_planned_for():
    roomy = ClusterResources(2, 1, 4, False, 100 * GIB)
    small = roomy._replace(driver_memory=GIB)
    assert len(planned(roomy, distribute="blocks").regions) == 1
    assert len(planned(small, distribute="blocks").regions) > 1
    assert planned(small).is_sharded
    with pytest.raises(distrecon.InputError, match=r"head, where it runs, has 1\.07 GB"):
        planned(small, distribute="blocks", regions="1x1")


def test_a_small_dev_shm_is_avoided_or_warned_of():
    docker = ClusterResources(2, 2, 4, False, 100 * GIB, shared_memory=64 * 2**20)
    assert "--shm-size" in str(planned(docker, distribute="blocks").notes)
    assert (planned(docker).is_sharded, planned(docker).notes) == (True, ())
