"""The recipes in cluster/, as far as they can be checked without their schedulers."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import typer.main
import yaml
from packaging.specifiers import SpecifierSet
from ray.autoscaler._private.util import prepare_config, validate_config

from distrecon.cli import app
from distrecon.engines.on_ray.session import loopback_variables, settle_in
from tests.processes import assert_all_end

ROOT = Path(__file__).parents[1]
CLUSTER = ROOT / "cluster"
DOCKERFILE = (CLUSTER / "Dockerfile").read_text()
JOB = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
PODS = {
    "head": JOB["rayClusterSpec"]["headGroupSpec"]["template"]["spec"],
    "worker": JOB["rayClusterSpec"]["workerGroupSpecs"][0]["template"]["spec"],
}

# A stand-in for distrecon. It treats signals as the driver does: one that is ignored stays so, the
# first asks for a checkpoint, and a second ends it at once.
DRIVER = """
import os, signal, sys, time
from pathlib import Path

folder, caught = Path(os.environ["STAND_INS"]), []
for number in (signal.SIGINT, signal.SIGTERM):
    if signal.getsignal(number) != signal.SIG_IGN:
        signal.signal(number, lambda *_: os._exit(1) if caught else caught.append(True))
(folder / "driver").write_text(" ".join(sys.argv[1:]))
if code := os.environ.get("DRIVER_CODE"):
    sys.exit(int(code))
while not caught:
    time.sleep(0.01)
time.sleep(0.4)
(folder / "checkpoint").write_text(str(len(list(folder.glob("*.stopped")))))
sys.exit(143)
"""

RAY_COMMAND = """
import json, os, signal, sys, time
from pathlib import Path

record = Path(os.environ["STAND_INS"], os.environ["SLURMD_NODENAME"])
if record.name == os.environ.get("BROKEN_NODE"):
    sys.exit(1)
for number in (signal.SIGUSR1, signal.SIGTERM):
    signal.signal(number, lambda *_: (record.with_suffix(".stopped").touch(), os._exit(1)))
options = dict(word[2:].partition("=")[::2] for word in sys.argv[2:])
home = {path.name: path.read_text() for path in Path.home().iterdir()}
facts = {**options, "home": home, "variables": dict(os.environ), "pid": os.getpid()}
record.write_text(json.dumps(facts))
record.rename(record.with_suffix(".node"))
time.sleep(60)
"""

RAY_MODULE = """
import os
from pathlib import Path

def init(address, **options): ...

def nodes():
    alive = "NEVER_UP" not in os.environ
    return [{"Alive": alive} for _ in Path(os.environ["STAND_INS"]).glob("*.node")]
"""

# As under Slurm, a step has its node's cores, only the GPUs that it asks for, and srun's USR1.
SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do
    case $1 in
        --nodelist=*) export SLURMD_NODENAME=${1#*=} ;;
        --gpus=*) [[ ${GPUS_REFUSED:-} ]] && exit 1 || export SLURM_GPUS_ON_NODE=${1#*=} ;;
        --cpus-per-task=*) asked=${1#*=} ;;
    esac
    shift
done
declare -A cores=([a]=64 [b]=8 [c]=16)
((${asked:-0} <= cores[$SLURMD_NODENAME])) || exit 1
SLURM_CPUS_ON_NODE=${asked:-${cores[$SLURMD_NODENAME]}} exec "$@"
"""

SCONTROL = """#!/bin/bash
case $* in
    "show hostnames "*) tr , '\\n' <<<"$3" ;;
    "show node b") echo "   NodeAddr=${ADDRESS_OF_B:-192.0.2.2} NodeHostName=b" ;;
    "show node c") echo "   NodeAddr=192.0.2.3 NodeHostName=c" ;;
    "--details show job 7") echo "JobId=7 JobName=distrecon"; echo "${DETAILS:-}" ;;
esac
"""

# The route to another node is answered here, so that no socket is aimed beyond loopback.
PYTHON = f"""#!/bin/bash
[[ $2 == *SOCK_DGRAM* ]] && echo 192.0.2.1 && exit
exec {shlex.quote(sys.executable)} -S "$@"
"""


@pytest.fixture
def launch(tmp_path):
    """Starts a command among the stand-ins, which keep their records in `tmp_path`."""
    python = f"#!{sys.executable} -S"
    programs = {"distrecon": python + DRIVER, "ray": python + RAY_COMMAND, "ray.py": RAY_MODULE}
    (folder := tmp_path / "bin").mkdir()
    for name, text in {**programs, "srun": SRUN, "scontrol": SCONTROL, "python": PYTHON}.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    started = []

    def start(*command, **variables):
        paths = {"PATH": f"{folder}:{os.defpath}", "PYTHONPATH": folder, "HOME": tmp_path}
        variables = {**paths, "STAND_INS": tmp_path, **variables}
        options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        started.append(psutil.Popen(command, env=variables, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def await_file(path):
    deadline = time.monotonic() + 20
    while not path.exists():
        assert time.monotonic() < deadline, f"{path.name} did not appear"
        time.sleep(0.01)


def sbatch(launch, nodes="a", **variables):
    job = {"SLURM_JOB_ID": "7", "SLURMD_NODENAME": "a", "SLURM_CPUS_ON_NODE": "64"}
    line = "bash", CLUSTER / "slurm.sh", "scan.toml"
    return launch(*line, SLURM_JOB_NODELIST=nodes, **job, **variables)


def ray_nodes(folder):
    return {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.node"))}


def assert_ray_left_nothing(folder):
    assert ray_nodes(folder)
    for node in ray_nodes(folder).values():
        assert not Path(node["temp-dir"]).exists()
        assert not psutil.pid_exists(node["pid"])


def in_image(command):
    """Return a command of the image, with this checkout's files and this Python."""
    copies = re.findall(r"^COPY (\S+) (\S+)$", DOCKERFILE, re.MULTILINE)
    ours = {"python": sys.executable, **{target: ROOT / source for source, target in copies}}
    return [ours.get(word, word) for word in command]


def stop_hook(pod):
    return in_image(PODS[pod]["containers"][0]["lifecycle"]["preStop"]["exec"]["command"])


def test_the_launcher_file_is_valid_by_rays_schema():
    launcher = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())
    validate_config(prepare_config(launcher))  # as `ray up` does
    for role in ("head", "worker"):
        assert "RAY_AUTH_MODE=token" in launcher[f"{role}_start_ray_commands"][-1]


def test_the_rayjob_asks_for_a_token_and_its_command_parses():
    assert JOB["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    words = shlex.split(JOB["entrypoint"])
    name, *arguments = words[words.index("distrecon") + 1 :]
    given = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert (given["cluster"], given["resume"]) == ("auto", True)


@pytest.mark.parametrize("pod", PODS.values(), ids=PODS)
def test_a_pod_has_the_time_and_the_right_to_write_a_checkpoint(pod):
    assert pod["terminationGracePeriodSeconds"] >= 300
    user, group = map(int, re.search(r"useradd .*--uid (\d+) --gid (\d+)", DOCKERFILE).groups())
    assert (pod["securityContext"]["runAsUser"], pod["securityContext"]["fsGroup"]) == (user, group)


def test_the_image_has_the_ray_that_the_rayjob_names_and_the_package_accepts():
    (version,) = re.findall(r'"ray==(.*?)"', DOCKERFILE)
    assert version == JOB["rayClusterSpec"]["rayVersion"]
    (accepted,) = re.findall(r'"ray\[default\](.*?)"', (ROOT / "pyproject.toml").read_text())
    assert version in SpecifierSet(accepted)


@pytest.mark.parametrize("event", ["suspension", "deletion"])
def test_the_heads_hook_returns_once_the_driver_has_its_checkpoint(launch, tmp_path, event):
    job = launch(*in_image(shlex.split(JOB["entrypoint"])))
    await_file(tmp_path / "driver")
    if event == "deletion":  # KubeRay stops the job first, and Ray signals all its processes
        name = yaml.safe_load(JOB["runtimeEnvYAML"])["env_vars"]["RAY_JOB_STOP_SIGNAL"]
        os.killpg(job.pid, signal.Signals[name])
    assert launch(*stop_hook("head")).wait(20) == 0
    assert (tmp_path / "checkpoint").exists()
    assert job.wait(20) == 143


def test_the_heads_hook_spares_a_process_that_has_the_id_of_an_ended_job(launch, tmp_path):
    assert launch(*in_image(shlex.split(JOB["entrypoint"])), DRIVER_CODE="3").wait(20) == 3
    bystander = launch("sleep", "60")
    (pid_file,) = tmp_path.glob("*.pid")
    pid_file.write_text(str(bystander.pid))
    assert launch(*stop_hook("head")).wait(20) == 0
    assert bystander.poll() is None


def test_a_workers_hook_returns_when_the_head_has_gone_and_no_sooner(launch):
    with (
        socket.create_server(("127.0.0.1", 0)) as head,
        socket.create_connection(head.getsockname()),
    ):
        hook = launch(*stop_hook("worker"), RAY_PORT=str(head.getsockname()[1]))
        with head.accept()[0], pytest.raises(psutil.TimeoutExpired):
            hook.wait(0.7)
        assert hook.wait(20) == 0


def test_each_slurm_node_gets_its_own_cores_gpus_and_address_and_the_jobs_memory(launch, tmp_path):
    details = """
       JOB_GRES=gpu:7
         Nodes=a CPU_IDs=0-63 Mem=16384 GRES=gpu:a100:4(IDX:0-3),gpu:1g.5gb:2(IDX:4-5),nic:1
         Nodes=b CPU_IDs=0-7 Mem=16384 GRES=(null)
         Nodes=c CPU_IDs=0-15 Mem=16384 GRES=gpu:1(IDX:0)
    \nJobId=8 ArrayJobId=7
         Nodes=b CPU_IDs=0-7 Mem=16384 GRES=gpu:8(IDX:0-7)
    """
    job = sbatch(launch, "a,b,c", DETAILS=details, SLURM_MEM_PER_NODE="16384", DRIVER_CODE="0")
    assert job.wait(20) == 0
    nodes = list(ray_nodes(tmp_path).values())
    assert [node["num-cpus"] for node in nodes] == ["64", "8", "16"]
    assert [node["variables"].get("SLURM_GPUS_ON_NODE") for node in nodes] == ["6", None, "1"]
    assert [node["node-ip-address"] for node in nodes] == ["192.0.2.1", "192.0.2.2", "192.0.2.3"]
    assert {int(node["memory"]) + int(node["object-store-memory"]) for node in nodes} == {2**34}
    head = f"192.0.2.1:{nodes[0]['port']}"
    assert [node.get("address") for node in nodes] == [None, head, head]
    assert (tmp_path / "driver").read_text() == f"reconstruct scan.toml --cluster {head} --resume"
    assert_ray_left_nothing(tmp_path)


def test_a_slurm_job_of_one_node_has_the_private_rays_settings_and_the_users_files(
    launch, tmp_path
):
    (tmp_path / ".credentials").write_text("the user's")
    assert sbatch(launch, DRIVER_CODE="2").wait(20) == 2
    (node,) = ray_nodes(tmp_path).values()
    assert node["node-ip-address"] == "127.0.0.1"
    expected = {**loopback_variables(), "RAY_AUTH_TOKEN": node["variables"]["RAY_AUTH_TOKEN"]}
    assert expected.items() <= node["variables"].items()
    settle_in(tmp_path)
    names = ".credentials", "ray_bootstrap_config.yaml"
    assert node["home"] == {name: (tmp_path / name).read_text() for name in names}


def test_a_slurm_job_whose_steps_are_refused_their_gpus_says_so_and_runs(launch):
    details = "Nodes=a CPU_IDs=0-63 Mem=0 GRES=gpu:2(IDX:0-1)"
    job = sbatch(launch, DETAILS=details, GPUS_REFUSED="1", DRIVER_CODE="0")
    assert job.wait(20) == 0
    assert "refused the GPUs of a" in job.stderr.read()


def test_slurms_signal_gives_a_checkpoint_while_ray_is_still_up(launch, tmp_path):
    job = sbatch(launch)
    await_file(tmp_path / "driver")
    job.terminate()
    assert job.wait(20) == 143
    assert (tmp_path / "checkpoint").read_text() == "0"  # the nodes that had stopped by then
    assert_ray_left_nothing(tmp_path)


def test_slurms_signal_while_ray_starts_ends_the_job_and_leaves_nothing(launch, tmp_path):
    job = sbatch(launch, NEVER_UP="1")
    await_file(tmp_path / "a.node")
    started = job.children(recursive=True)
    job.terminate()
    assert job.wait(20) == 143
    assert not (tmp_path / "driver").exists()
    assert_all_end(started)
    assert_ray_left_nothing(tmp_path)


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"BROKEN_NODE": "b"}, "Ray did not start"), ({"ADDRESS_OF_B": "127.0.1.1"}, "loopback")],
)
def test_a_slurm_node_that_cannot_join_ends_the_job_at_once(launch, fault, message):
    job = sbatch(launch, "a,b", **fault)
    assert job.wait(20) == 1
    assert message in job.stderr.read()


def test_the_dockerfile_copies_what_exists():
    lines = re.findall(r"^COPY (.*) \S+$", DOCKERFILE, re.MULTILINE)
    assert lines
    assert all((ROOT / name).exists() for line in lines for name in line.split())


@pytest.mark.parametrize("name", ["launcher.yaml", "rayjob.yaml", "slurm.sh", "Dockerfile"])
def test_no_recipe_opens_a_port_to_the_world(name):
    assert not re.search(r"0\.0\.0\.0|LoadBalancer|NodePort|EXPOSE", (CLUSTER / name).read_text())
