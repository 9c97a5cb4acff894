"""What a solve promises, where the kernels run it."""

import signal

import numpy as np
import pytest
import torch
from solve_kinds import FLIP, KINDS, QUBIT, X, Y, Z, assert_same_result, problem, solve_kind
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.linalg.batch import tensors_of
from torch_qpronto.runtime import memory

SAMPLED = [kind for kind in KINDS if kind != "continuous"]


def assert_identical(solution, expected):
    assert solution.controls.equal(expected.controls)
    for ours, theirs in zip(tensors_of(solution), tensors_of(expected), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-14, equal_nan=True)


def with_function(coefficients, **changes):
    return problem(qp.System(Z / 2, [X / 2, Y / 2], coefficients=coefficients, inputs=2), **changes)


def test_the_solution_says_which_backend_ran(tmp_path):
    solution = solve_kind("plain")
    solution.save(tmp_path / "flip.qps")
    assert solution.backend == solution.best().backend == "compiled"
    assert qp.load(tmp_path / "flip.qps").backend == "compiled"
    assert solve_kind("plain", backend="torch").backend == "torch"
    assert solve_kind("continuous", max_iterations=1).backend == "torch"


def test_a_backend_that_cannot_run_says_why():
    with pytest.raises(ValueError, match=r"backend='compiled'.*continuous.*samples=N"):
        solve_kind("continuous", backend="compiled")
    with pytest.raises(ValueError, match=r"backend must be.*Did you mean 'compiled'"):
        qp.evaluate(problem(), np.zeros((12, 2)), backend="compile")


@pytest.mark.parametrize("starts", [None, 3])
@pytest.mark.parametrize("kind", SAMPLED)
def test_watching_changes_nothing(kind, starts):
    options, seen = {"starts": starts, "max_iterations": 11}, []
    watched = solve_kind(kind, callbacks=[seen.append], **options)
    assert len(seen) == watched.iterations.max()
    assert_identical(solve_kind(kind, **options), watched)


@pytest.mark.parametrize("kind", ["batch", "limited", "nonlinear", "expectation"])
def test_threads_change_nothing(kind, two_threads):
    options = {"starts": 5, "max_iterations": 8}
    shared = solve_kind(kind, **options)
    torch.set_num_threads(1)
    assert_same_result(solve_kind(kind, **options), shared)


@pytest.mark.parametrize("kind", ["plain", "limited", "open gate", "float32"])
@pytest.mark.parametrize("backends", [("torch", "compiled"), ("compiled", "torch")])
def test_a_checkpoint_resumes_on_the_other_backend(kind, backends, tmp_path, exact_derivatives):
    options, seen = {"checkpoint": tmp_path / "run.qpc"}, []
    solve_kind(kind, backend=backends[0], max_iterations=2, **options)
    resumed = solve_kind(
        kind, backend=backends[1], max_iterations=6, callbacks=[seen.append], **options
    )
    assert seen[0].iteration == 3
    assert_same_result(resumed, solve_kind(kind, backend=backends[1], max_iterations=6))


def test_a_member_that_is_not_finite_leaves_the_others_alone():
    guesses = np.ones((3, 12, 2))
    guesses[1, 5] = -1
    rooted = with_function(lambda u, t: (u + 0.5).sqrt() - 1)
    for case, wild in (rooted, guesses), (problem(costs=[]), guesses * [[[1]], [[1e200]], [[1]]]):
        solution = qp.solve(case, wild, max_iterations=4)
        assert solution.status[1] == qp.Status.NOT_FINITE
        assert_same_result(solution[0], qp.solve(case, wild[0], max_iterations=4))


@pytest.mark.parametrize("starts", [1, 6])
def test_an_error_in_the_users_function_is_raised(starts):
    calls = []

    def coefficients(u, t):
        calls.append(None)
        if len(calls) == fatal:
            raise KeyError("ours")
        return u.sin()

    fatal = 0
    failing = with_function(coefficients)
    fatal = len(calls) + 12
    with pytest.raises(KeyError, match="ours"):
        qp.solve(failing, starts=starts)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_ctrl_c_at_any_moment_returns_whole_iterations(
    nonlinear, threads, two_threads, monkeypatch, capfd
):
    case, calls = with_function(lambda u, t: u.sin()) if nonlinear else problem(), []
    qp.solve(case)  # which may say that it compiles
    capfd.readouterr()

    def interrupt(ledger):
        if ledger["iterations"].any() and not calls:
            calls.append(None)
            signal.setitimer(signal.ITIMER_REAL, 1e-4)

    torch.set_num_threads(threads)
    monkeypatch.setattr(memory, "LEAST_SHARED", 0)
    before_each_iteration(interrupt, monkeypatch.setattr)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        solution = qp.solve(case, starts=300)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert (solution.status == qp.Status.INTERRUPTED).any() and solution.iterations.any()
    scored = qp.evaluate(case, solution.controls, backend="torch")
    torch.testing.assert_close(solution.cost, scored.cost, rtol=0, atol=1e-12)
    torch.testing.assert_close(solution.states, scored.states, rtol=0, atol=1e-12)
    assert not capfd.readouterr().err


def test_a_problem_is_bound_anew_if_its_functions_may_have_changed():
    weight = [0.01]
    changing = problem(costs=[qp.Effort(lambda t: weight[0])])
    first = qp.solve(changing)
    weight[0] = 0.02
    assert qp.solve(changing).cost > 1.5 * first.cost
    assert problem().is_constant and not changing.is_constant


HELD = {
    "duration": lambda case: case.duration,
    "drift": lambda case: case.plant.drift,
    "operator": lambda case: case.plant.operators[0],
    "weights": lambda case: case.system.weights,
    "unitary": lambda case: case.target.unitary,
}


@pytest.mark.parametrize("name", HELD)
def test_a_problem_is_bound_anew_once_its_tensors_change(name):
    def fresh():
        systems = qp.Ensemble([qp.System(scale * Z, [X / 2, Y / 2]) for scale in (0.4, 0.6)])
        return qp.Problem(systems, qp.Gate(X), 3.0, samples=12, costs=[qp.Effort(0.01)])

    edited, tracked = fresh(), fresh()
    assert edited.is_constant
    HELD[name](edited).mul_(0.99)
    assert_identical(qp.solve(edited), qp.solve(edited.replace()))
    leaf = HELD[name](tracked).requires_grad_()
    qp.solve(tracked).cost.backward()
    assert leaf.grad.abs().sum() > 0


def test_the_guess_and_the_problem_are_left_as_they_were():
    guess, case = np.full((12, 2), 0.3), qp.Problem(QUBIT, FLIP, 3.0, samples=12)
    first = qp.solve(case, guess)
    for tensor in tensors_of(qp.solve(case, guess)) + tensors_of(qp.evaluate(case, guess)):
        tensor.numpy()[...] = 0
    assert (guess == 0.3).all()
    assert_identical(qp.solve(case, guess), first)


def test_a_start_near_a_minimum_gets_exact_derivatives():
    first, moved = (problem().replace(duration=time) for time in (3.0, 3.0001))
    guess = qp.solve(first, tol=1e-14).controls
    ours, plain = (qp.solve(moved, guess, backend=b).history.dg[0] for b in ("compiled", "torch"))
    assert float(ours) == pytest.approx(float(plain), rel=1e-4)


@pytest.mark.parametrize("costs", [[qp.Smoothness(1e-4)], [qp.Population([1], 0.01)]])
def test_the_backends_agree_on_a_batch_with_a_basis(costs, exact_derivatives):
    case = problem(target=qp.Gate(X), costs=[qp.Effort(0.01), *costs], basis=qp.Splines(5))
    compiled, plain = (
        qp.solve(case, starts=3, max_iterations=10, backend=backend)
        for backend in ("compiled", "torch")
    )
    assert plain.history.newton.any()
    torch.testing.assert_close(plain.cost, compiled.cost, rtol=0, atol=1e-7)
