"""The recipes in cluster/, as far as they can be checked without their schedulers."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
import typer.main
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from distrecon.cli import app

ROOT = Path(__file__).parents[1]
CLUSTER = ROOT / "cluster"


def test_the_launcher_file_is_valid_by_rays_schema():
    launcher = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())
    validate_config(prepare_config(launcher))  # as `ray up` does
    for role in ("head", "worker"):
        assert "RAY_AUTH_MODE=token" in launcher[f"{role}_start_ray_commands"][-1]


def test_the_rayjob_asks_for_a_token_and_its_command_parses():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
    assert job["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    _, name, *arguments = shlex.split(job["entrypoint"])
    given = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert (given["cluster"], given["resume"]) == ("auto", True)


def test_the_slurm_script_is_valid_bash():
    assert subprocess.run(["bash", "-n", CLUSTER / "slurm.sh"], check=False).returncode == 0


def test_the_dockerfile_copies_what_exists():
    lines = re.findall(r"^COPY (.*) \S+$", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE)
    assert lines
    assert all((ROOT / name).exists() for line in lines for name in line.split())


@pytest.mark.parametrize("name", ["launcher.yaml", "rayjob.yaml", "slurm.sh", "Dockerfile"])
def test_no_recipe_opens_a_port_to_the_world(name):
    assert not re.search(r"0\.0\.0\.0|LoadBalancer|NodePort|EXPOSE", (CLUSTER / name).read_text())
