"""The benchmark is fair, and still fits the package. Nothing here depends on a time."""

import json
import math
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from benchmarks import cases
from benchmarks.baseline import infidelity_and_gradient
from benchmarks.command import main
from benchmarks.processes import in_fresh_process
from benchmarks.replay import replay, solves
from benchmarks.sections.profile import Stopwatch
from benchmarks.settings import ROOT
from benchmarks.solvers import Baseline, KernelLbfgs, Qpronto, as_problem
from benchmarks.timing import Timings, medians_in_turns, speed_up

import torch_qpronto as qp


@pytest.mark.parametrize("name", cases.CLOSED)
def test_every_solver_is_given_the_same_problem(name):
    case = replace(cases.CLOSED[name](), samples=12)
    pulse, change = case.guess(0), 1e-6 * case.guess(1)
    value, gradient = infidelity_and_gradient(case, pulse)
    ours = qp.evaluate(as_problem(case), pulse).infidelity
    assert [value, float(ours)] == pytest.approx([replay(case, pulse)] * 2, abs=1e-10)
    slope = (replay(case, pulse + change) - replay(case, pulse - change)) / 2
    assert np.sum(gradient * change) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("solver", [Qpronto(), Baseline()])
def test_the_replay_confirms_a_solution_and_not_its_guess(solver):
    case = cases.qubit()
    assert solves(case, solver.prepare(case, case.guess(0))())
    assert not solves(case, case.guess(0))


def test_failures_count_against_us():
    failed, solved = Timings([1.0] * 3, [False, False, True]), Timings([2.0] * 3, [True] * 3)
    assert speed_up(ours=failed, peer=solved) == 0
    assert speed_up(ours=solved, peer=failed) == 0.5
    assert failed.at_most == math.inf


def test_the_profile_sees_every_phase():
    stopwatch = Stopwatch()
    assert stopwatch.watch(lambda: qp.examples.qubit(samples=20).solve(backend="torch")).converged
    assert all(spent > 0 for spent in stopwatch.spent.values())


def test_short_runs_take_turns_and_long_ones_run_once():
    order = []

    def run(name, seconds):
        return lambda: (order.append(name) or seconds, name)

    assert medians_in_turns([run("a", 1), run("b", 2)], 5) == [(1, "a"), (2, "b")]
    assert order == ["a", "b", "a", "b"]
    assert medians_in_turns([run("c", 9)], 0) == [(9, "c")]
    assert order[4:] == ["c"]


def quick_section(name, folder):
    assert main([name, "--quick", "--out", str(folder)]) == 0
    return json.loads((folder / "results.json").read_text())["sections"][name]


def test_a_feature_is_timed_through_every_interface(tmp_path):
    for row in quick_section("features", tmp_path)["rows"]:
        assert row["Ended well"] == "2 of 2"
        assert all(row[way] > 0 for way in ("One start", "`evaluate`", "Layer", "Command"))


def test_the_training_steps_run_and_agree_with_plain_autograd(tmp_path):
    through_evaluate, through_layer = quick_section("training", tmp_path)["rows"]
    assert through_evaluate["Gradients differ by"] < 1e-9 and through_layer["torch_qpronto"] > 0


@pytest.mark.parametrize("name", ["fluxonium_x", "beam_splitter"])
def test_lbfgs_on_our_kernels_reaches_the_goal(name):
    case, seen = cases.CLOSED[name](), []
    assert solves(case, KernelLbfgs().prepare(case, case.guess(0), seen.append)())
    assert seen[0] == pytest.approx(replay(case, case.guess(0)), abs=1e-10)


def errors_of_the_peers():
    """By how much each peer's infidelity for a guess differs from the replay's."""
    from benchmarks.peers import geodesic, jax_grape

    errors = {}
    for name in "fluxonium_x", "beam_splitter", "qudit_shift":  # a subspace, a state, a whole gate
        case = cases.CLOSED[name]()
        pulse = case.guess(3)
        exact = replay(case, pulse)
        series = jax_grape.infidelity_of(case, jax_grape.TUNED[name].series)
        errors[name, "jax"] = abs(float(series(pulse)) - exact)
        fidelity = geodesic.started(case, pulse).params.fidelity
        errors[name, "geope"] = abs(1 - float(fidelity) ** 2 - exact)
    return errors


@pytest.mark.skipif(not (find_spec("optax") and find_spec("geope")), reason="needs the extra peers")
def test_the_jax_peers_are_given_the_same_problem():
    errors = in_fresh_process(errors_of_the_peers)
    assert max(errors.values()) < 1e-8, errors


def test_the_flat_valleys_take_at_most_thirty_iterations(tmp_path):
    assert main(["tail", "--out", str(tmp_path)]) == 0
    targets = json.loads((tmp_path / "results.json").read_text())["sections"]["tail"]["targets"]
    assert [target["Met"] for target in targets] == [True] * 4


def test_a_relative_folder_is_the_callers(tmp_path):
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT / "scripts", checkout / "scripts")
    (checkout / "scripts" / "setup").write_text("#!/bin/sh\n")  # nothing is to be installed
    (checkout / ".venv").symlink_to(sys.prefix)
    command = [checkout / "scripts" / "benchmark", "tail", "--quick", "--out", "figures"]
    job = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (tmp_path / "figures" / "results.json").exists()
    assert str(tmp_path.resolve() / "figures") in job.stderr
