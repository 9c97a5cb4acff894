"""Both backends against SciPy, and the steps on the kernels against those on torch."""

import numpy as np
import pytest
import torch
from kernels.random_cases import Case, assert_same_steps, random_parts
from solve_kinds import KINDS, solve_kind

import torch_qpronto as qp
from torch_qpronto.engines.matrix_free import choice

BACKENDS = ("torch", "compiled")
pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning"),
    pytest.mark.filterwarnings("ignore::torch_qpronto.ReplayWarning"),
]


@pytest.fixture(autouse=True)
def dense_engine(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_DIMENSION", 10**9)


STEADY = ("closed", "ensemble", "nonlinear", "function", "decay", "leaky")
SIZES = [(2, 1, 1, 1), (3, 3, 2, 3), (4, 2, 3, 9), (5, 1, 9, 17)]  # levels, kets, inputs, samples
REPLAYED = [
    *(Case(kind, *sizes) for kind in STEADY for sizes in SIZES),
    *(Case(kind, 3, 2, 2, 5, step) for kind in STEADY for step in (1e-9, 6.0, 300.0)),
    *(Case(kind, 3, 2, 1, 150, step) for kind in STEADY for step in (0.02, 1.0)),
    Case("closed", 40, 1, 2, 5),
    Case("closed", 40, 3, 1, 2, 20.0),
    Case("closed", 1, 1, 1, 2),
]


def named(case):
    return "-".join(map(str, (case.kind, case.levels, case.samples, case.step)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", REPLAYED, ids=named)
def test_figures_survive_a_replay(case, backend):
    problem = case.draw(case.samples).problem()
    scored = qp.evaluate(problem, case.guess, backend=backend)
    solved = qp.solve(problem, case.guess, max_iterations=2, backend=backend)
    for solution in scored, solved:
        assert solution.backend == backend
        assert abs(float(solution.infidelity) - case.replay(solution.controls.numpy())) < 1e-10
    assert solved.cost <= scored.cost + 1e-12


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_the_backends_agree_where_h_depends_on_time(sizes, substeps):
    case = Case("carrier", *sizes).draw(0)
    ours, theirs = (
        qp.evaluate(case.problem(substeps=substeps), case.guess, backend=b) for b in BACKENDS
    )
    torch.testing.assert_close(ours.states, theirs.states, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(56))
def test_the_kernels_take_the_references_steps(seed, exact_derivatives):
    rng, kinds = np.random.default_rng(seed), (*STEADY, "carrier")
    sizes = rng.integers(2, 5), rng.integers(1, 3), rng.integers(1, 4), rng.choice([3, 11, 40])
    case = Case(kinds[seed % len(kinds)], *map(int, sizes), rng.choice([0.2, 0.2, 3.0])).draw(seed)
    parts = random_parts(rng, case)
    options = {"regulator": rng.choice(["none", "optimal", "global", "phase-free"]).item()}
    if rng.random() < 0.4:
        parts["costs"].append(qp.Effort(0.1))
        options["method"] = "paper"
    problem = case.problem(**parts)
    assert_same_steps(
        *(qp.solve(problem, case.guess, max_iterations=5, backend=b, **options) for b in BACKENDS)
    )


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("continuous", "float32")])
def test_whole_solves_take_the_same_steps(kind, exact_derivatives):
    assert_same_steps(*(solve_kind(kind, max_iterations=8, backend=b) for b in BACKENDS))


@pytest.mark.parametrize("method", ["damped", "paper"])
@pytest.mark.parametrize("kind", STEADY)
def test_long_pulses_take_the_same_steps(kind, method, exact_derivatives):
    case = Case(kind, 5, 2 - (kind == "decay"), 1, 130, 0.05).draw(3)
    problem, options = case.problem(costs=[qp.Effort(0.3)]), {"method": method, "max_iterations": 6}
    assert_same_steps(*(qp.solve(problem, case.guess, backend=b, **options) for b in BACKENDS))


def test_a_narrow_notch_in_the_drive_is_seen():
    def notched(u, t):
        return u * (1 - (-(((u - 0.3) / 1e-4) ** 2)).exp())

    system = qp.System(np.diag([1, -1]), [[[0, 1], [1, 0]]], coefficients=notched, inputs=1)
    problem = qp.Problem(system, qp.StateTransfer([1, 0], [0, 1]), 4.0, samples=200)
    guess = np.full((200, 1), 0.3)  # at which the drive vanishes
    assert qp.solve(problem, guess, max_iterations=0).infidelity == pytest.approx(1, abs=1e-12)


def test_both_leave_a_saddle_by_the_same_way(exact_derivatives):
    system = qp.System(np.diag([1, -1]), [[[0, 1], [1, 0]]])
    problem = qp.Problem(
        system, qp.StateTransfer([1, 0], [0, 1]), 5.0, samples=8, costs=[qp.Effort(0.01)]
    )
    ours, theirs = (qp.solve(problem, np.zeros((8, 1)), backend=b) for b in BACKENDS)
    assert ours.converged and ours.infidelity < 1e-3
    assert_same_steps(ours, theirs)


@pytest.mark.parametrize("kind", [*STEADY, "carrier"])
def test_the_gradient_matches_autograd(kind):
    case = Case(kind, 3, 2, 2, 11).draw(1)
    problem = case.problem(costs=[qp.Effort(0.1), qp.Population([1], 0.3), qp.Smoothness(0.02)])
    pulse = torch.tensor(case.guess, requires_grad=True)
    cost, expected = (qp.evaluate(problem, pulse, backend=b).cost for b in BACKENDS)
    assert cost.item() == pytest.approx(expected.item(), abs=1e-12)
    np.testing.assert_allclose(
        *(torch.autograd.grad(c, pulse)[0] for c in (cost, expected)), atol=1e-11
    )


@pytest.mark.parametrize("kind", STEADY)
def test_steering_in_single_precision_ends_at_the_same_minimum(kind):
    case = Case(kind, 5, 2 - (kind == "decay"), 2, 200, 0.03).draw(4)
    problem = case.problem(costs=[qp.Effort(0.3)])
    exact, steered = (qp.solve(problem, 0.1 * case.guess, backend=b) for b in BACKENDS)
    assert steered.converged and float(steered.cost) == pytest.approx(float(exact.cost), abs=1e-8)
    assert steered.history.cost[-1] == steered.cost
    assert abs(float(steered.infidelity) - case.replay(steered.controls.numpy())) < 1e-10
