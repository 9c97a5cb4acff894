"""A solve continues from its checkpoint, and from nobody else's."""

import errno
import math
import os
import signal

import numpy as np
import pytest
import torch
from solve_kinds import (
    DOWN,
    FLIP,
    KINDS,
    LOWERING,
    QUBIT,
    UP,
    X,
    Y,
    Z,
    assert_same_result,
    problem,
    solve_kind,
)

import torch_qpronto as qp
from torch_qpronto.driver import checkpoint
from torch_qpronto.storage.archive import read_archive, write_archive


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.qpc"


@pytest.mark.parametrize("kind", KINDS)
def test_more_iterations_continue_the_same_path(kind, path):
    whole = solve_kind(kind, max_iterations=12)
    longest, seen = int(whole.iterations.max()), []
    for limit in sorted({0, 2, longest - 1}):
        solve_kind(kind, max_iterations=limit, checkpoint=path)
    resumed = solve_kind(kind, max_iterations=12, checkpoint=path, callbacks=[seen.append])
    assert_same_result(resumed, whole)
    assert 0 < len(seen) < longest


def test_the_papers_method_resumes_in_continuous_time(path):
    options = {"guess": lambda t: [1.0, 0.3 * t], "method": "paper", "starts": None}
    solve_kind("continuous", max_iterations=1, checkpoint=path, **options)
    resumed = solve_kind("continuous", max_iterations=3, checkpoint=path, **options)
    assert_same_result(resumed, solve_kind("continuous", max_iterations=3, **options))


def test_a_finished_solve_is_returned_without_iterating(path):
    first, seen = solve_kind("plain", checkpoint=path), []
    again = solve_kind("plain", checkpoint=path, callbacks=[seen.append])
    assert not seen
    assert torch.equal(again.controls, first.controls)


def press_control_c(record):
    if record.iteration == 2:
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("stop", [press_control_c, lambda record: record.iteration == 2])
def test_an_interrupted_solve_returns_its_pulses_and_resumes(stop, path):
    stopped = solve_kind("plain", checkpoint=path, callbacks=[stop])
    assert (stopped.status == qp.Status.INTERRUPTED).all()
    assert torch.equal(stopped.controls, solve_kind("plain", max_iterations=2).controls)
    assert_same_result(solve_kind("plain", checkpoint=path), solve_kind("plain"))


def test_a_callbacks_error_loses_no_iteration(path):
    with pytest.raises(ZeroDivisionError):
        solve_kind("plain", checkpoint=path, callbacks=[lambda record: 1 / (record.iteration - 3)])
    assert (solve_kind("plain", checkpoint=path, max_iterations=0).iterations == 3).all()


def test_a_resumed_solve_has_the_same_gradients(path):
    weight = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)

    def gradient(**options):
        solution = qp.solve(problem(qp.System(Z, [X]), costs=[qp.Effort(weight)]), **options)
        return torch.autograd.grad(solution.infidelity, weight)

    with torch.no_grad():
        qp.solve(problem(qp.System(Z, [X])), max_iterations=2, checkpoint=path)
    torch.testing.assert_close(gradient(checkpoint=path), gradient())


def test_the_machine_and_the_spelling_of_options_may_change(path):
    solve_kind("limited", max_iterations=2, checkpoint=path)
    expected = solve_kind("limited", max_iterations=4)
    changes = {"batch_size": 1, "memory": 1e9, "starts": range(3), "tol": 1e-8}
    with torch.device("meta"):
        resumed = solve_kind("limited", max_iterations=4, checkpoint=str(path), **changes)
    assert_same_result(resumed, expected)


def modulated(depth):
    return qp.System(Z / 2, [X, Y], coefficients=lambda u, t: u + depth * u**3, inputs=2)


def ladder(level):
    hop = np.eye(30, k=1)
    system = qp.System(np.diag(np.arange(30.0)), [hop + hop.T])
    return problem(system, qp.StateTransfer(np.eye(30)[0], np.eye(30)[level]))


def bounded(*bounds):
    return problem(constraints=[qp.Bounds(*bounds)])


def weighted(*weights):
    return problem(qp.Ensemble([QUBIT, qp.System(Z, [X / 2, Y / 2])], weights))


def decaying(rate):
    return problem(qp.System(Z / 2, [X / 2, Y / 2], jumps=[math.sqrt(rate) * LOWERING]))


def each_its_own(*kets):
    return problem(weighted(1, 1).system, [qp.StateTransfer(DOWN, ket) for ket in kets])


OTHER_PROBLEMS = {
    "drift": (problem(), problem(qp.System(Z * 0.5000001, [X / 2, Y / 2])), "the system"),
    "operators": (problem(), problem(qp.System(Z / 2, [Y / 2, X / 2])), "the system"),
    "function": (problem(modulated(0.1)), problem(modulated(0.2)), "the system"),
    "rate": (decaying(0.01), decaying(0.02), "the system"),
    "open": (problem(), decaying(0.01), "the system"),
    "ensemble's weights": (weighted(1, 1), weighted(1, 2), "the system"),
    "initial": (problem(), problem(target=qp.StateTransfer((DOWN + UP) / 2**0.5, UP)), "target"),
    "phase": (problem(), problem(target=qp.StateTransfer(DOWN, UP, "fixed")), "the target"),
    "gate": (problem(target=qp.Gate(X)), problem(target=qp.Gate(Y)), "the target"),
    "distant level": (ladder(28), ladder(29), "the target"),
    "levels": (problem(), ladder(1), r"levels \(2, not 30\)"),
    "duration": (problem(), problem(duration=3.001), "the duration"),
    "batch": (problem(duration=[2, 3]), problem(duration=[3, 2]), "the duration"),
    "batch shape": (problem(), problem(duration=[3, 3]), "batch_shape"),
    "samples": (problem(), problem(samples=13), r"samples \(12, not 13\)"),
    "engine": (problem(), problem(samples=None), "samples"),
    "continuous": (problem(samples=None), problem(QUBIT, FLIP, 300, samples=None), "duration"),
    "tiny weight": (problem(costs=[qp.Effort(1e-14)]), problem(costs=[qp.Effort(0)]), "costs"),
    "no cost": (problem(), problem(costs=[]), "the costs"),
    "limit": (bounded(-1, 1), bounded(-1, 1.001), "the constraints"),
    "absent limit": (bounded(-1, math.inf), bounded(-1, 0), "the constraints"),
    "pins": (*(problem(constraints=[qp.ZeroEnds(i)]) for i in ([0, 1], [0])), "the constraints"),
    "noise": (*(problem(costs=[qp.Sensitivity(w * Z, 1e-9)]) for w in (1, 2)), "the costs"),
    "order of systems": (each_its_own(DOWN, UP), each_its_own(UP, DOWN), "the target"),
    "basis": (*(problem(basis=qp.Splines(5, degree)) for degree in (2, 3)), "the basis"),
    "line": (*(problem(line=qp.Line(qp.Lowpass(t))) for t in (0.2, 0.200001)), "the line"),
    "new limit": (problem(), problem(constraints=[qp.ZeroEnds()]), "ZeroEnds"),
}
ONES = np.ones((12, 2))
OTHER_OPTIONS = [
    ("starts", {"starts": 2}, {"starts": 3}),
    ("starts", {"starts": 2}, {"starts": range(2, 4)}),
    ("seed", {}, {"seed": 1}),
    ("method", {}, {"method": "paper"}),
    ("regulator", {}, {"regulator": "global"}),
    ("tol", {}, {"tol": 1e-4}),
    ("infidelity", {}, {"infidelity": 1e-3}),
    ("dtype", {}, {"dtype": torch.float32}),
    ("guess", {}, {"guess": ONES}),
    ("guess", {"guess": ONES}, {}),
    ("guess", {"guess": ONES}, {"guess": 1.001 * ONES}),
    ("guess", {"guess": [ONES, 0 * ONES]}, {"guess": [0 * ONES, ONES]}),
    ("guess", {"guess": np.sin}, {"guess": np.cos}),
    ("guess", *({"guess": qp.Curve(states, np.sin)} for states in (lambda t: UP, lambda t: DOWN))),
]


def assert_refused(path, message, **arguments):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        qp.solve(**arguments, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("change", OTHER_PROBLEMS)
def test_another_problem_is_refused(change, path):
    ours, theirs, message = OTHER_PROBLEMS[change]
    qp.solve(ours, max_iterations=0, checkpoint=path)
    assert_refused(path, f"another solve.*{message}", problem=theirs)


@pytest.mark.parametrize("kind", ["plain", "float32", "continuous"])
def test_a_tiny_edit_is_refused_once_the_solve_has_ended(kind, path):
    arguments = KINDS[kind]()
    assert qp.solve(**arguments, checkpoint=path).converged
    edited = arguments["problem"].replace(system=qp.System(Z * 0.50001, [X / 2, Y / 2]))
    assert_refused(path, "the system", **arguments | {"problem": edited})


def test_an_edit_that_moves_the_optimum_but_no_score_is_refused(path):
    def rewarded(weight):
        reward = qp.RunningCost(lambda psi, u, t: -weight * u[1])
        return problem(qp.System(0 * Z, [X / 2, Y / 2]), costs=[qp.Effort(0.01), reward])

    along_x = np.ones((12, 1)) * [1, 0]
    solution = qp.solve(rewarded(0), along_x, checkpoint=path)
    assert solution.converged
    assert abs(qp.evaluate(rewarded(0.01), solution).cost - solution.cost) < 1e-12
    assert qp.solve(rewarded(0.01), along_x).cost < solution.cost - 0.01
    assert_refused(path, "the costs", problem=rewarded(0.01), guess=along_x)


def test_an_edit_that_only_the_stored_pulse_feels_is_refused(path):
    def with_bump(height, centre=0.0):
        bump = qp.RunningCost(lambda psi, u, t: height * (-1e8 * (u[0] - centre) ** 2).exp())
        return problem(costs=[qp.Effort(0.01), bump])

    centre = float(qp.solve(with_bump(0), checkpoint=path).controls[3, 0])
    assert_refused(path, "of a stored pulse was", problem=with_bump(1e-6, centre))


def test_a_function_is_not_read_beyond_the_bounds(path):
    def looked_up(psi, u, t):
        return torch.ones(5, dtype=u.dtype).gather(0, u[:1].abs().long()) * u[0] ** 2 / 100

    limited = problem(costs=[qp.RunningCost(looked_up)], constraints=[qp.Bounds(-2, 2)])
    assert qp.solve(limited, max_iterations=1, checkpoint=path).iterations == 1


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "continuous"])
def test_the_other_backend_takes_the_problem_for_the_same(kind, path):
    solve_kind(kind, max_iterations=1, checkpoint=path, backend="torch")
    assert solve_kind(kind, max_iterations=2, checkpoint=path).iterations.max() == 2


@pytest.mark.parametrize("iterations", [0, None])
def test_an_edit_that_only_large_inputs_feel_is_refused(iterations, path):
    def capped(cap):
        cost = qp.RunningCost(lambda psi, u, t: 50 * (u.abs() - cap).clamp(min=0).pow(3).sum())
        return problem(costs=[qp.Effort(1e-3), cost])

    peak = qp.solve(capped(2.0), checkpoint=path, max_iterations=iterations).controls.abs().max()
    assert iterations == 0 or peak > 0.7
    for cap in 0.65, 3.0:
        assert_refused(path, "the costs", problem=capped(cap))


@pytest.mark.parametrize(("change", "ours", "theirs"), OTHER_OPTIONS)
def test_other_options_are_refused(change, ours, theirs, path):
    qp.solve(problem(), max_iterations=0, checkpoint=path, **ours)
    assert_refused(path, f"another solve.*{change}", problem=problem(), **theirs)


def test_damaged_foreign_and_newer_files_are_refused(path):
    solution = qp.solve(problem(), max_iterations=1, checkpoint=path)
    saved = read_archive(path, "checkpoint", checkpoint.FORMAT_VERSION)
    path.write_bytes(path.read_bytes()[:-9])
    assert_refused(path, "truncated", problem=problem())
    path.write_bytes(b"")
    assert_refused(path, "empty", problem=problem())
    torch.save({"epoch": 3}, path)
    assert_refused(path, "not a torch_qpronto checkpoint", problem=problem())
    solution.save(path)
    assert_refused(path, "holds a solution", problem=problem())
    write_archive(path, "checkpoint", saved.version + 1, saved.tensors, saved.facts)
    assert_refused(path, "newer.*Upgrade", problem=problem())


def test_what_is_no_file_path_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"checkpoint .* is a folder"):
        qp.solve(problem(), checkpoint=tmp_path)
    with pytest.raises(TypeError, match="checkpoint must be a file path"):
        qp.solve(problem(), checkpoint=True)


def test_a_failed_write_keeps_the_old_file_and_the_result(path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    solve_kind("plain", max_iterations=2, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        solution = solve_kind("plain", checkpoint=path)
    assert [warning.filename.endswith("solve_kinds.py") for warning in caught] == [True]
    assert_same_result(solution, solve_kind("plain"))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_run_moves_between_devices(path):
    solve_kind("plain", max_iterations=2, checkpoint=path, device="cuda")
    assert_same_result(solve_kind("plain", checkpoint=path), solve_kind("plain"))
