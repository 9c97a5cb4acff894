"""The kernels compile without a card, and the script that needs one still runs."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest
from benchmarks.settings import ROOT
from gpu_check import features
from gpu_check.outcome import Outcome, Setting, attempted

COMPILE = """
import json, torch
from benchmarks import cases
from gpu_check.compiling import compiling, launch_algebra, launch_dynamics
torch.set_grad_enabled(False)
with compiling({capability}) as built:
    launch_dynamics(cases.{case}(), {methods})
    launch_algebra(2, 4, decays={decays})
print(json.dumps([each._asdict() for each in built]))
"""


@pytest.mark.skipif(not find_spec("triton"), reason="needs Triton")
@pytest.mark.parametrize(
    ("capability", "case", "methods", "decays"),
    [
        (80, "qubit", ["propagate", "linearise", "curvature"], False),
        (90, "ising_qft", ["propagate", "linearise"], True),
    ],
)
def test_the_kernels_compile_and_keep_to_their_registers(capability, case, methods, decays):
    code = COMPILE.format(capability=capability, case=case, methods=methods, decays=decays)
    paths = os.pathsep.join([str(ROOT), str(ROOT / "scripts"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"TRITON_INTERPRET": "0", "PYTHONPATH": paths}
    built = json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))
    spilling = {each["name"] for each in built if each["stack"]}
    assert len(built) > 8 and spilling <= {"riccati_factorise"}  # which does, by a few numbers


@pytest.mark.skipif(sys.platform == "win32", reason="a shell script")
def test_the_script_runs_on_the_cpu():
    names = ["qubit", "million", "bounds", "checkpoint"]
    command = [ROOT / "scripts/check-gpu", *names, "--device", "cpu", "--small"]
    printed = subprocess.check_output(
        command, text=True, env=os.environ | {"PYTHON": sys.executable}
    )
    assert printed.startswith("No card") and "4 of 4 passed" in printed


def test_every_feature_of_the_script_can_be_built():
    assert all(features.arguments_of(name)["problem"].samples for name in features.FEATURES)


def test_an_error_fails_its_check_alone(two_threads):
    checks = {"bad": lambda setting: 1 / 0, "good": lambda setting: Outcome(True, "")}
    bad, good = (attempted(each, Setting("cpu", True))[1] for each in checks.items())
    assert not bad.passed and "ZeroDivisionError" in bad.text and good.passed
