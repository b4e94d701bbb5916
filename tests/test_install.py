"""Installs outside the checkout. The dependencies come from the tests' own environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from conftest import ROOT
from packaging.requirements import Requirement

import qfmllr
from qfmllr.cli.catalog import program_names
from qfmllr.cli.main import RECIPES_EXTRA, _missing_module

PIPELINE = """set -eo pipefail
est-qfmllr --spk2utt=ark:spk2utt "$1" ark:feats.ark ark:post.ark ark:- |
  apply-transform --utt2spk=ark:utt2spk ark:- ark:feats.ark ark:- |
  compute-lik --post=ark:post.ark "$1" ark:- ark:/dev/null
compute-lik --post=ark:post.ark "$1" ark:feats.ark ark:/dev/null
"""


def call(*words, **options):
    result = subprocess.run(words, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture
def source(tmp_path):
    """A clean copy of what a build needs."""
    folder = tmp_path / "source"
    shutil.copytree(
        ROOT / "qfmllr", folder / "qfmllr", ignore=shutil.ignore_patterns("*.so", "*.pyc")
    )
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def install(what, folder, **variables):
    """The environment in which the new install's programs run, and nothing of the checkout's."""
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_paths()["purelib"])
    pip = (
        folder / "bin/python",
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--ignore-installed",
        "--no-cache-dir",
    )
    call(*pip, "--no-build-isolation", what, env=os.environ | variables, cwd=folder)
    return {"PATH": f"{folder / 'bin'}:/usr/bin:/bin"}


def gain(environment, model):
    log = call("bash", "-c", PIPELINE, "-", model, env=environment)
    adapted, plain = map(float, re.findall(r"log-likelihood per frame is (\S+)", log))
    return adapted + float(re.search(r"logdet is (\S+)", log)[1]) - plain, log


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_repaired_wheel_from_the_sdist_adapts_without_a_compiler(source, corpus, tmp_path):
    call(sys.executable, "-m", "build", "--no-isolation", source)  # the sdist, then a wheel of that
    (wheel,) = source.glob("dist/*.whl")
    if sys.platform == "linux":
        call("auditwheel", "repair", "--wheel-dir", source / "wheelhouse", wheel)
        (wheel,) = source.glob("wheelhouse/*linux_*.whl")
    assert ("-cp311-abi3-" in wheel.name) == (sys.version_info >= (3, 11))
    environment = install(wheel, tmp_path / "venv")
    script = ROOT / "tests/adapt_installed.py"
    assert "aligned 20 words" in call("python", script, env=environment)
    gained, log = gain(environment, "final.mdl")
    assert gained > 0.3 and "WARNING" not in log
    installed = {path.name for path in (tmp_path / "venv/bin").iterdir()} & set(program_names())
    assert installed == {path.name for path in (ROOT / "bin").iterdir()} - {"qfmllr"}
    assert "est-fmllr" in installed and "compose-transforms" not in installed


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_installs_without_a_compiler_and_says_so(source, corpus, tmp_path):
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for words in (["init"], ["add", "."], ["commit", "--message=test"]):
        call(*git, *words)
    environment = install(f"git+{Path(source).as_uri()}", tmp_path / "venv", CC="/bin/false")
    gained, log = gain(environment, "final.mdl")
    assert gained > 0.3 and "slower numpy kernels" in log


def requirements(section):
    listed = re.search(rf"(?ms)^{section} = \[(.*?)^]", (ROOT / "pyproject.toml").read_text())[1]
    return {each.name: each for each in map(Requirement, re.findall(r'"(.+)"', listed))}


def test_no_praatio_is_allowed_that_needs_pkg_resources():
    assert list(requirements("dependencies")["praatio"].specifier.filter(["6.0.1"])) == []


def run_after(preparation, *words):
    code = f"import sys, signal; {preparation}; from qfmllr.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    return result.stderr.splitlines()[-1]


def test_only_the_extras_modules_are_blamed_on_the_extra():
    assert {name.replace("-", "_") for name in requirements("recipes")} == set(RECIPES_EXTRA)
    error = _missing_module(ModuleNotFoundError(name="matplotlib.figure"))
    assert "matplotlib" in error and "'recipes' extra" in error
    error = run_after("sys.modules['click'] = None", "est-fmllr", "--help")
    assert "click" in error and "install qfmllr again" in error and "recipes" not in error


def test_windows_is_told_to_use_wsl(monkeypatch):
    assert "WSL" in run_after("sys.platform = 'win32'; del signal.SIGHUP", "--help")
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(qfmllr.QfmllrError, match="WSL"):
        qfmllr.estimate_fmllr  # noqa: B018
