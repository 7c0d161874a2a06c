"""What a user installs, run from outside the checkout. Nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import sisqo_torch
from tests.test_docs import ROOT, blocks


def run(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that the build leaves nothing in it and sees changes that are not committed."""
    copy = tmp_path / "source"
    for name in ("sisqo_torch", "benchmarks", "examples", "tests"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_run_the_readme(requirement, folder):
    target = folder / "site"
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check")
    run(sys.executable, "-m", "pip", "install", *offline, "--no-compile", "--target", target, requirement)
    script = blocks(ROOT / "README.md")[0] + "import sisqo_torch\nprint(sisqo_torch.__file__)"
    output = run(sys.executable, "-c", script, cwd=folder, env=os.environ | {"PYTHONPATH": str(target)})
    printed, origin = output.splitlines()
    assert float(printed.removeprefix("violation")) < 1e-5
    assert Path(origin).is_relative_to(target)
    return target


def test_a_wheel_holds_the_typed_package_and_needs_only_torch(source, tmp_path):
    pytest.importorskip("build.env")  # a build leaves a folder named "build" behind
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        files = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {file.relative_to(source).as_posix() for file in (source / "sisqo_torch").rglob("*.py")}
    assert files == modules | {"sisqo_torch/py.typed"}
    (installed,) = distributions(path=[str(install_and_run_the_readme(wheel, tmp_path))])
    assert [each.name for each in map(Requirement, installed.requires) if each.marker is None] == ["torch"]
    assert installed.version == sisqo_torch.__version__
    assert f"\n## {installed.version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_git(source, tmp_path, monkeypatch):
    pytest.importorskip("setuptools", minversion="77")
    for name in [name for name in os.environ if name.startswith("GIT_")]:  # a hook's would point at the checkout
        monkeypatch.delenv(name)
    identity = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run("git", *identity, *command, cwd=source)
    install_and_run_the_readme(f"git+{source.as_uri()}", tmp_path)
