"""cluster/slurm.sh under a real Slurm of one node: its GPUs, its time limit, and a resume.

Slurm and its jobs run in a network namespace that has only loopback, with their own key, settings
and state. It needs root, iproute2, and Debian's slurm-wlm and munge. No service need be running.
"""

import contextlib
import json
import os
import re
import secrets
import shutil
import socket
import stat
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.two_nodes import ip
from tests.processes import as_flags

RECIPE = Path(__file__).parents[1] / "cluster" / "slurm.sh"
SAMPLE = {"size": 256, "slices": 16, "frames": 40, "beads": 30}
OPTIONS = {"iterations": 600, "tolerance": 0}
# No checkpoint is due before the end, so any that is found was written on the signal.
ON_RAY = "--workers=2", "--distribute=volume", "--checkpoint-every=100000", "--json"
GPUS, PATIENCE_SECONDS = 2, 900
DAEMONS = "munged", "slurm"  # how their names begin

# No plugin here uses cgroups. Slurm 22.05 loads one for them anyway, so it gets an empty folder.
SETTINGS = {
    "slurm.conf": """
        ClusterName=distrecon
        SlurmctldHost={host}(127.0.0.1)
        SlurmUser=root
        AuthInfo=socket={folder}/munge.socket
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        StateSaveLocation={folder}/state
        SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/slurmctld.pid
        SlurmdPidFile={folder}/slurmd.pid
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/none
        JobAcctGatherType=jobacct_gather/none
        MpiDefault=none
        MailProg=/bin/true
        SelectType=select/cons_tres
        SelectTypeParameters=CR_Core_Memory
        SlurmdParameters=config_overrides
        GresTypes=gpu
        NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16384 Gres=gpu:{gpus}
        PartitionName=all Nodes=ALL Default=YES
    """,
    "gres.conf": "Name=gpu File={folder}/gpu[0-{last_gpu}] Flags=nvidia_gpu_env",
    "cgroup.conf": "CgroupPlugin=cgroup/v1\nCgroupMountpoint={folder}/no-cgroups",
}


@dataclass(frozen=True)
class Slurm:
    """The namespace of a Slurm, and the folder of its files and of its jobs' output."""

    namespace: str
    folder: Path

    def line(self, *arguments: object) -> list[str]:
        """Return the command line that runs a program in the namespace."""
        variables = (
            f"SLURM_CONF={self.folder}/slurm.conf",
            f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}",
            f"HOME={self.folder}",
        )
        return ["ip", "netns", "exec", self.namespace, "env", *variables, *map(str, arguments)]

    def ask(self, *arguments: object) -> str:
        """Run one of Slurm's commands, and return what it prints."""
        return subprocess.check_output(self.line(*arguments), text=True).strip()

    def submit(self, *arguments: object) -> str:
        """Run sbatch, and return the job's id."""
        files = f"--output={self.folder}/%j.out", f"--error={self.folder}/%j.err"
        return self.ask("sbatch", "--parsable", "--nodes=1", *files, *arguments)

    def exit_code(self, job: str) -> int:
        """Wait for a job's end, and return its exit code. A job that Slurm had to end has -1."""
        until(lambda: not self.ask("squeue", "--noheader"))
        facts = dict(re.findall(r"(\w+)=(\S+)", self.ask("scontrol", "show", "job", job)))
        code, killed_by = map(int, facts["ExitCode"].split(":"))
        return -1 if killed_by or facts["JobState"] == "TIMEOUT" else code

    def processes(self) -> dict[psutil.Process, str]:
        """Return the name of each process in the namespace."""
        names = {}
        for pid in ip("netns", "pids", self.namespace).split():
            with contextlib.suppress(psutil.NoSuchProcess):
                process = psutil.Process(int(pid))
                names[process] = process.name()
        return names

    def raylet(self) -> psutil.Process:
        """Wait for the process that manages Ray's node, and return it."""
        until(lambda: "raylet" in self.processes().values())
        return next(process for process, name in self.processes().items() if name == "raylet")

    def leftovers(self, ray_folder: Path) -> int:
        """Count the processes that a job has left, and Ray's folder if that is still there."""
        ours = [name for name in self.processes().values() if not name.startswith(DAEMONS)]
        return len(ours) + ray_folder.exists()


def until(condition: Callable[[], object]) -> None:
    """Wait for a condition to hold."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("Slurm or its job makes no progress.")
        time.sleep(0.5)


def configure(folder: Path) -> None:
    """Write Slurm's settings, its key, and device files that stand in for GPUs."""
    host = socket.gethostname().partition(".")[0]
    for name, text in SETTINGS.items():
        filled = text.format(folder=folder, host=host, gpus=GPUS, last_gpu=GPUS - 1)
        (folder / name).write_text("".join(f"{line.strip()}\n" for line in filled.splitlines()))
    for name in ("state", "spool", "no-cgroups"):
        (folder / name).mkdir()
    for number in range(GPUS):
        os.mknod(folder / f"gpu{number}", stat.S_IFCHR | 0o600, Path(os.devnull).stat().st_rdev)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    folder.chmod(0o711)  # munged insists that everyone can reach its socket


@contextlib.contextmanager
def private_slurm(folder: Path) -> Iterator[Slurm]:
    """Make the namespace, and run munged, slurmctld and slurmd in it."""
    slurm = Slurm(f"distrecon-{secrets.token_hex(4)}", folder)
    configure(folder)

    def end_all() -> None:
        for process in (processes := list(slurm.processes())):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(processes, timeout=10)

    with contextlib.ExitStack() as stack:
        ip("netns", "add", slurm.namespace)
        stack.callback(ip, "netns", "delete", slurm.namespace)
        stack.callback(end_all)
        ip("-n", slurm.namespace, "link", "set", "lo", "up")
        # Slurm resolves no address, not even 127.0.0.1, on a machine that has only that one.
        ip("-n", slurm.namespace, "address", "add", "127.0.0.2/8", "dev", "lo")
        log = stack.enter_context((folder / "daemons.log").open("w"))
        files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
        munged = "munged", "--foreground", f"--socket={folder}/munge.socket", *files
        for daemon in (munged, ("slurmctld", "-D"), ("slurmd", "-D")):
            subprocess.Popen(slurm.line(*daemon), stdout=log, stderr=log)
            until((folder / "munge.socket").exists)
        until(lambda: slurm.ask("sinfo", "--noheader", "--format=%t") == "idle")
        yield slurm


def option_of(process: psutil.Process, name: str) -> str:
    """Return the value of `--name=value` on a process's command line."""
    return next(word for word in process.cmdline() if word.startswith(f"--{name}=")).split("=")[1]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        print("  Skipped: it needs root, slurm-wlm and munge.")
        return
    with tempfile.TemporaryDirectory() as folder, private_slurm(Path(folder)) as slurm:
        scan = distrecon.simulate_idt(f"{folder}/beads", **SAMPLE)["scan"]
        data = distrecon.import_scan(scan, f"{folder}/frames.zarr")["path"]
        output = f"{folder}/volume"
        recipe = RECIPE, data, "-o", output, *as_flags(OPTIONS), *ON_RAY

        job = slurm.submit(*recipe)
        raylet = slurm.raylet()
        devices = re.findall(r"\d+", raylet.environ().get("CUDA_VISIBLE_DEVICES", ""))
        files, signalled = Path(option_of(raylet, "temp_dir")), time.monotonic()
        slurm.ask("scancel", "--batch", "--signal=TERM", job)
        yield Figure("GPUs that Ray's step sees", len(devices), at_least=GPUS)
        code = slurm.exit_code(job)
        yield Figure("A signal while Ray starts: exit code", code, at_least=143, at_most=143)
        yield Figure("  time to the job's end", time.monotonic() - signalled, "s", at_most=30)
        yield Figure("  processes and folders left", slurm.leftovers(files), at_most=0)

        # The limit is brought forward once the run has begun, so that any machine is in time.
        job = slurm.submit("--mem=8G", *recipe)
        raylet = slurm.raylet()
        files = Path(option_of(raylet, "temp_dir"))
        amounts = option_of(raylet, "static_resource_list").split(",")
        sizes = dict(zip(amounts[::2], map(float, amounts[1::2]), strict=True))
        memory = (sizes["memory"] + sizes["object_store_memory"]) / 2**30
        yield Figure("Ray's memory with --mem=8G", memory, "GiB", at_most=8)
        until(lambda: "Reconstructing" in (slurm.folder / f"{job}.err").read_text())
        slurm.ask("scontrol", "update", f"JobId={job}", "EndTime=now+300")
        code = slurm.exit_code(job)
        yield Figure("At the time limit: exit code", code, at_least=143, at_most=143)
        yield Figure("  processes and folders left", slurm.leftovers(files), at_most=0)

        job = slurm.submit(*recipe)
        files = Path(option_of(slurm.raylet(), "temp_dir"))
        if slurm.exit_code(job):
            raise RuntimeError((slurm.folder / f"{job}.err").read_text())
        summary = json.loads((slurm.folder / f"{job}.out").read_text())
        resumed = summary.get("resumed_from", 0)
        yield Figure(f"Resumed from this iteration of {OPTIONS['iterations']}", resumed, at_least=1)
        yield Figure("  processes and folders left", slurm.leftovers(files), at_most=0)
        expected = distrecon.reconstruct(data, **OPTIONS).volume.values
        error = relative_error(distrecon.read_volume(output).values, expected)
        yield Figure("  difference from one undisturbed process", error, at_most=1e-4)
