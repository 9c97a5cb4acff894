"""An installed copy runs an example from outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_qpronto as qp

ROOT = Path(__file__).parents[2]


def call(*words, **options):
    job = subprocess.run(words, capture_output=True, text=True, timeout=300, **options)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout + job.stderr


def environment(**settings):
    return os.environ | settings


def install(requirement, target, **settings):
    """With this environment's dependencies and build tools, so that nothing is downloaded."""
    flags = "--no-deps --no-index --no-build-isolation --no-compile --disable-pip-version-check"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        *flags.split(),
        "--target",
        target,
        requirement,
        env=environment(**settings),
    )


def modules(folder):
    package = folder / "torch_qpronto"
    return {file.relative_to(package) for file in package.rglob("*.py")}


def test_a_wheel_holds_every_module_and_its_command_runs(tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    unbuilt = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torch_qpronto", source / "torch_qpronto", ignore=unbuilt)
    for name in ("README.md", "setup.cfg", "pyproject.toml"):
        shutil.copy(ROOT / name, source)
    # By way of the source distribution.
    call(sys.executable, "-m", "build", "--no-isolation", source)
    install(*source.glob("dist/*-py3-none-any.whl"), target)
    assert modules(target) == modules(ROOT)
    assert (target / "torch_qpronto" / "py.typed").exists()

    whence = (
        "import torch_qpronto as qp\nprint(qp.__file__)\nproblem = qp.examples.qubit(20).problem"
    )
    (tmp_path / "flip.py").write_text(whence)
    installed = environment(PYTHONPATH=str(target))
    said = call(target / "bin" / "qpronto", "run", "flip.py", cwd=tmp_path, env=installed)
    assert said.startswith(str(target))
    assert "Backend: compiled" in said and "compiling kernels" in said and "Warning" not in said
    assert qp.load(tmp_path / "runs" / "flip" / "solution.qps").converged


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_the_last_commit_installs_without_a_compiler(tmp_path):
    install(f"git+{ROOT.as_uri()}", tmp_path / "target", CC="no-such-cc", CXX="no-such-cc")
    example = "import torch_qpronto as qp; print(qp.__file__)"
    installed = environment(PYTHONPATH=str(tmp_path / "target"))
    said = call(sys.executable, "-c", example, cwd=tmp_path, env=installed)
    assert said.startswith(str(tmp_path / "target"))
