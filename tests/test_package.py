"""What a wheel holds. `.ci/package` installs one."""

import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]


def test_the_wheel_has_every_file_of_the_package_and_the_licence(tmp_path):
    shutil.copytree(
        ROOT / "distrecon", tmp_path / "distrecon", ignore=shutil.ignore_patterns("__pycache__")
    )
    files = (path for path in tmp_path.rglob("*") if path.is_file())
    expected = {path.relative_to(tmp_path).as_posix() for path in files}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
    assert {name for name in names if name.startswith("distrecon/")} == expected
    assert {"py.typed", "LICENSE", "cnn.safetensors"} <= {Path(name).name for name in names}


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert all(citation[key] == project[key] for key in ("version", "license"))
