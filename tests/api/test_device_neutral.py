"""What can be proved about precision and GPUs without one, and tests for those who have one."""

import collections

import numpy as np
import pytest
import torch
from closed_cases import HADAMARD, assert_close, assert_same_result, qubit, wave
from device_replay import FLIP, X, Y, Z
from torch.utils._python_dispatch import TorchDispatchMode

import torch_qpronto as qp

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
PAULI_X, PAULI_Z = torch.tensor(X), torch.tensor(Z)


def with_system(system, substeps=1):
    return qubit().replace(system=system, substeps=substeps)


# Each gives the arguments of a solve. Between them they take every path of a closed problem.
SOLVES = {
    "transfer": lambda: {"problem": qubit(costs=[]), "guess": wave()},
    "saddle": lambda: {"problem": qubit(), "guess": np.zeros((12, 1))},
    "gate": lambda: {
        "problem": qubit(
            target=qp.Gate(HADAMARD, subspace=[1, 0]),
            samples=120,
            costs=[qp.Effort(lambda t: 0.01 + 0.01 * t), qp.Population([1], 0.01, columns=[0])],
        ),
        "guess": np.sin,
    },
    "sweep": lambda: {
        "problem": qp.Problem(qp.System([Z, 2 * Z], [X, Y, Z]), FLIP, [[1.0], [2.0]], samples=5)
    },
    "paper": lambda: {
        "problem": qubit(samples=30),
        "guess": qp.Curve(lambda t: [1 - t / 3, t / 3], np.sin),
        "method": "paper",
    },
    "observable": lambda: {
        "problem": qubit(target=qp.Expectation([1, 0], Z)),
        "guess": qp.Pulse(wave(4), 1.0),
    },
    "carrier": lambda: {
        "problem": with_system(
            qp.System(Z, [X], coefficients=lambda u, t: u * (t / 4).cos(), inputs=1), substeps=8
        )
    },
    "functions": lambda: {
        "problem": qp.Problem(
            qp.System.from_function(
                lambda u, t, p: p["split"] * PAULI_Z + u[0] * PAULI_X, 1, parameters={"split": 1}
            ),
            qp.TerminalCost([1, 0], lambda psi: psi[0, 0].abs() ** 2),
            3.0,
            samples=12,
            costs=[qp.RunningCost(lambda psi, u, t: 0.01 * u @ u)],
        )
    },
}
each_solve = pytest.mark.parametrize("name", SOLVES)


@each_solve
def test_cpu_solve_with_meta_as_the_default_device(name):
    expected = qp.solve(**SOLVES[name](), starts=2, max_iterations=5)
    with torch.device("meta"):
        solution = qp.solve(**SOLVES[name](), starts=2, max_iterations=5)
        assert_same_result(solution, expected, 0)
        assert solution.durations.equal(expected.durations)
        best = solution.best().first()
        assert_close(best.pulse(0.0), best.controls[0])
        assert best.times.device.type == best.distinct().counts.device.type == "cpu"


@each_solve
def test_single_precision_finds_a_true_minimum(name):
    arguments = SOLVES[name]()
    single = qp.solve(**arguments, dtype=torch.float32)
    assert single.converged.all()
    assert single.controls.dtype == single.cost.dtype == single.times.dtype == torch.float32
    assert single.states.dtype == torch.complex64
    assert_close(qp.solve(arguments["problem"], single, max_iterations=0).cost, single.cost, 1e-7)
    assert_close(qp.solve(arguments["problem"], single, max_iterations=5).cost, single.cost, 1e-4)


def test_precision_ignores_inputs_and_autocast():
    expected = qp.solve(qubit(), wave().astype(np.float32))
    with torch.autocast("cpu"):
        solution = qp.solve(qubit(drift=PAULI_Z.half()), torch.tensor(wave()).float())
    assert solution.controls.dtype == torch.float64
    assert_same_result(solution, expected, 0)


class Calls(TorchDispatchMode):
    """Counts operations, and among them those for which the host would wait for a GPU."""

    WAITING = ("_local_scalar_dense", "nonzero", "equal", "unique", "masked_select", "check_errors")

    def __init__(self):
        super().__init__()
        self.counts, self.by_iteration = collections.Counter(), []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts["operations"] += 1
        self.counts["blocks"] += "cholesky" in operation.__name__
        self.counts["waits"] += any(name in operation.__name__ for name in self.WAITING)
        return operation(*args, **(kwargs or {}))

    def note(self, record):
        self.by_iteration.append(self.counts)
        self.counts = collections.Counter()


def calls_per_iteration(problem, guess, **options):
    with Calls() as calls:
        qp.solve(problem, guess, callbacks=[calls.note], max_iterations=5, **options)
    return calls.by_iteration


def assert_no_more(many, few, allowance=1.0):
    assert len(many) == len(few) > 1
    for kind in "operations", "waits":
        assert 0 < sum(each[kind] for each in many) <= allowance * sum(each[kind] for each in few)


@pytest.mark.parametrize("method", ["damped", "paper"])
def test_calls_do_not_grow_with_the_starts(method):
    # Copies of the same starts, since a batch takes every branch that one of its members takes.
    problem = qubit(samples=30)
    guesses = qp.solve(problem, starts=4, max_iterations=0).controls
    few, many = (
        calls_per_iteration(problem, guesses.repeat(copies, 1, 1), method=method)
        for copies in (2, 64)
    )
    assert_no_more(many, few, allowance=1.1)


def test_calls_do_not_grow_with_the_problems():
    few, many = (
        calls_per_iteration(qubit(duration=[2.0, 3.0] * copies), np.sin) for copies in (2, 64)
    )
    assert_no_more(many, few, allowance=1.1)


def test_no_loop_runs_over_single_samples():
    """Only the Riccati sweep loops, and over blocks. A call per sample would add 4,000."""
    fewer, more = (calls_per_iteration(qubit(samples=count), np.sin) for count in (4000, 8000))
    for few, many in zip(fewer, more, strict=True):
        assert few["operations"] > 0 and many["blocks"] < 8000 / 8
        blocks = max(0, many["blocks"] - few["blocks"])
        assert many["operations"] - few["operations"] < 200 + 25 * blocks


@needs_cuda
@each_solve
def test_cuda_agrees_with_the_cpu(name, exact_derivatives):
    solution = qp.solve(**SOLVES[name](), starts=3, max_iterations=4, device="cuda")
    assert solution.controls.is_cuda and solution.best().states.is_cuda
    assert_close(solution.cost, qp.solve(**SOLVES[name](), starts=3, max_iterations=4).cost, 1e-7)


@needs_cuda
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_device_follows_the_problems_tensors(dtype):
    solution = qp.solve(qubit(drift=PAULI_Z.cuda()), starts=3, dtype=dtype)
    assert solution.controls.is_cuda and solution.converged.all()
    assert solution.distinct().counts.sum() == 3
    assert isinstance(solution.best().pulse(1.0), np.ndarray)
