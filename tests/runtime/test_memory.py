"""Chunks give the same results, and a solve stays within its memory."""

import gc
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from processes import context, exit_code, start
from solve_kinds import KINDS, assert_same_result, problem, solve_kind
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.runtime import free_memory
from torch_qpronto.runtime.footprint import Footprint


@pytest.fixture
def chunk_sizes(monkeypatch):
    sizes = []
    before_each_iteration(lambda ledger: sizes.append(len(ledger)), monkeypatch.setattr)
    return sizes


@pytest.mark.parametrize("kind", KINDS)
def test_chunks_give_the_same_results(kind, chunk_sizes):
    chunked = solve_kind(kind, max_iterations=10, batch_size=2)
    assert max(chunk_sizes) == 2
    assert_same_result(chunked, solve_kind(kind, max_iterations=10))


def test_chunks_fit_the_budget_or_else_the_free_memory(chunk_sizes, monkeypatch):
    def largest_chunk(**options):
        chunk_sizes.clear()
        qp.solve(problem(samples=400), starts=16, max_iterations=1, **options)
        return max(chunk_sizes)

    assert largest_chunk() == 16
    assert largest_chunk(memory=4e6, batch_size=16) < largest_chunk(memory=16e6) < 16
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=14e6))
    alone = largest_chunk()
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert largest_chunk() < alone < 16


def random_problem(levels, kets, samples, systems=None, decay=0, **options):
    generator = np.random.default_rng(0)
    real, imaginary = generator.normal(size=(2, 3, levels, levels)) / levels**0.5
    drift, *operators = real + real.swapaxes(1, 2) + 1j * (imaginary - imaginary.swapaxes(1, 2))
    drift = drift if systems is None else np.multiply.outer(np.linspace(1, 1.1, systems), drift)
    system = qp.System(drift / 4, operators, jumps=[decay * real[0]] if decay else [])
    gate = qp.Gate(np.roll(np.eye(kets), 1, 0), subspace=range(kets))
    return problem(qp.Ensemble(system) if systems else system, gate, samples=samples, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"memory": 1e4}, r"One member needs about [\d.]+ kB, but memory leaves 7.5 kB. Reduce"),
        (
            {"problem": (16, 16, 10**6, None, 0.1)},
            r"One member .* [TP]B, but the free",
        ),
        ({"starts": 10**12}, "results of 1,000,000,000,000 members.*range of starts"),
        ({"memory": -1}, "memory must"),
        ({"memory": "4GB"}, "memory must"),
        ({"batch_size": 0}, "batch_size must"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(arguments, message):
    asked = random_problem(*arguments.get("problem", (2, 2, 10)))
    with pytest.raises((ValueError, TypeError), match=message):
        qp.solve(**arguments | {"problem": asked})


@pytest.mark.parametrize(("levels", "samples"), [(3000, 1000), (2, 10**11)])
@pytest.mark.parametrize("call", [qp.solve, lambda problem: qp.evaluate(problem, lambda t: 0.0)])
def test_a_problem_too_large_even_to_describe_is_refused(call, levels, samples):
    one = torch.eye(levels)
    system, target = qp.System(one, [one], jumps=[one]), qp.StateTransfer(one[0], one[1])
    with pytest.raises(ValueError, match="One member needs"):
        call(qp.Problem(system, target, 1.0, samples=samples))


@pytest.mark.parametrize(("duration", "memory"), [(3, 4e8), (1000, 1.5e9)])
def test_a_continuous_problem_is_refused_before_its_search(duration, memory, chunk_sizes):
    large = random_problem(12, 12, None).replace(duration=duration)
    with pytest.raises(ValueError, match="One member needs"):
        qp.solve(large, memory=memory)
    assert not chunk_sizes


@pytest.mark.filterwarnings("ignore:.*far from the target")
def test_a_large_continuous_state_needs_a_few_matrices_an_interval():
    """D is 288, so one matrix for each of 128 intervals takes 85 MB."""
    large = random_problem(12, 12, None).replace(duration=1)
    assert qp.solve(large, lambda t: 0.0, memory=8e8, max_iterations=0).cost.isfinite()


def test_the_quota_of_a_container_or_its_parent_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n4:memory:/old\n1:cpu:/\n",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "1000",
        "sys/fs/cgroup/job/memory.current": "600",
        "sys/fs/cgroup/job/memory.stat": "anon 450\nactive_file 100\ninactive_file 50\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "800",
        "sys/fs/cgroup/memory/old/memory.usage_in_bytes": "500",
        "sys/fs/cgroup/memory/old/memory.stat": "inactive_file 1\ntotal_inactive_file 20\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**63 - 4096),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [group.room() for group in free_memory.limited_groups(tmp_path)] == [550, 320]
    assert free_memory.limited_groups(tmp_path / "another system") == []


BUDGET = 100e6
LEAKAGE = [qp.Effort(0.01), qp.Population([2], 0.01)]
LIMITS = [qp.Bounds(-2, 2), qp.SlewLimit(9), qp.PopulationLimit([2], 0.5)]
# Each has starts for several chunks.
LARGE = {
    "many starts": (lambda: random_problem(2, 2, 50), {"starts": 400}),
    "many samples": (lambda: random_problem(2, 2, 3000), {"starts": 6}),
    "many levels": (lambda: random_problem(40, 2, 30, costs=[]), {"starts": 10}),
    "matrix-free": (lambda: qp.examples.cavity_cat(100, levels=48).problem, {"starts": 8}),
    "feedback": (lambda: random_problem(8, 8, 64), {"starts": 8, "method": "paper"}),
    "ensemble": (lambda: random_problem(4, 2, 40, 12, costs=LEAKAGE), {"starts": 8}),
    "decay": (lambda: random_problem(3, 3, 40, decay=0.1, costs=LEAKAGE), {"starts": 40}),
    "limits": (lambda: random_problem(4, 2, 200, constraints=LIMITS), {"starts": 40}),
}


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure_growth(name, growth):
    build, options = LARGE[name]
    large = build()
    warm = qp.solve(large, max_iterations=8, **options | {"starts": None})  # up to Newton steps
    before = resident("VmRSS")
    qp.solve(large, max_iterations=1, memory=BUDGET, **options)
    guess = warm.controls.expand(options["starts"], -1, -1)
    qp.solve(large, guess, max_iterations=2, memory=BUDGET, **options)
    growth.value = resident("VmHWM") - before


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("name", LARGE)
def test_the_real_peak_stays_within_the_budget(name):
    growth = context().Value("q")
    assert exit_code(start(measure_growth, name, growth)) == 0
    assert growth.value < BUDGET


def test_no_tensors_pile_up_over_the_iterations():
    def live_bytes(record):
        if record.iteration in (5, 15):
            tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
            totals.append(sum(each.numel() * each.element_size() for each in tensors))

    totals = []
    gc.collect()
    hopeless = random_problem(6, 6, 100).replace(duration=[0.5, 1.0], costs=[])
    qp.solve(hopeless, max_iterations=15, callbacks=[live_bytes])
    assert totals[1] <= totals[0]


def test_an_ensemble_of_lines_grows_with_their_number_and_not_its_square():
    a = np.diag(np.sqrt([1, 2]), 1)
    system = qp.Ensemble(qp.System(np.diag([0, 0, -1.5]), [(a + a.T) / 2, 0.5j * (a.T - a)]))
    gate, needs = qp.Gate([[0, 1], [1, 0]], subspace=[0, 1]), []
    for count in 300, 30:
        line = qp.Line(qp.GaussianFilter(np.linspace(0.3, 0.5, count)), padding=(1, 1))
        problem = qp.Problem(system, gate, 12, samples=30, line=line)
        needs.append(Footprint.of(problem, 30, False, torch.float64, "optimal").working)
    assert needs[0] < 11 * needs[1] < 2e9
    assert qp.solve(problem, infidelity=1e-4).reached
