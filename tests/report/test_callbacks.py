"""Watching a solve, and ending it early."""

import pytest
import torch
from closed_cases import assert_close, assert_same_result, qubit, wave

import torch_qpronto as qp


def test_one_record_per_iteration():
    records = []
    solution = qp.solve(qubit(duration=[2.0, 3.0]), starts=3, callbacks=[records.append])
    assert [record.iteration for record in records] == [*range(1, solution.iterations.max() + 1)]
    assert_close(torch.stack([record.cost for record in records], -1), solution.history.cost)
    assert_close(records[-1].infidelity, solution.infidelity)
    assert records[0].running.all() and not records[-1].running.any()
    assert records[-1].best(records[-1].cost) == pytest.approx(float(solution.best().cost.mean()))


def test_a_callback_cannot_disturb_the_solve():
    meddled = qp.solve(qubit(), wave(), callbacks=[lambda record: record.cost.zero_()])
    assert_same_result(meddled, qp.solve(qubit(), wave(), callbacks=[lambda record: None]), 0)
    assert meddled.controls.equal(qp.solve(qubit(), wave()).controls)


def press_control_c(record):
    if record.iteration == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize("stop", [lambda record: record.iteration == 2, press_control_c])
def test_stopping_early_returns_the_pulses_so_far(stop):
    solution = qp.solve(qubit(), starts=3, callbacks=[stop])
    assert (solution.status == qp.Status.INTERRUPTED).all() and not solution.converged.any()
    assert_close(solution.controls, qp.solve(qubit(), starts=3, max_iterations=2).controls, 0)


def test_members_that_had_ended_keep_their_status():
    guesses = torch.stack([qp.solve(qubit(), wave(), tol=1e-14).controls, torch.tensor(wave())])
    solution = qp.solve(qubit(), guesses, callbacks=[lambda record: not record.running.all()])
    assert solution.status.tolist() == [qp.Status.CONVERGED, qp.Status.INTERRUPTED]


@pytest.mark.parametrize("calls", [1, 3, 6])
def test_control_c_inside_an_iteration_returns_the_last_whole_one(calls):
    countdown = []

    def effort(psi, u, t):
        if countdown and countdown.pop() == 0:
            raise KeyboardInterrupt
        return 0.005 * u @ u

    def arm(record):
        countdown.extend(range(calls) if record.iteration == 1 else ())

    problem = qubit(costs=[qp.RunningCost(effort)])
    solution = qp.solve(problem, wave(), callbacks=[arm])
    assert solution.status == qp.Status.INTERRUPTED
    whole = qp.solve(problem, wave(), max_iterations=int(solution.iterations))
    assert_close(solution.controls, whole.controls, 0)
    assert_close(solution.history.cost, whole.history.cost, 0)


def test_an_error_in_a_callback_is_raised():
    with pytest.raises(ZeroDivisionError):
        qp.solve(qubit(), callbacks=[lambda record: 1 / 0])


def test_nothing_is_printed_off_a_terminal(capsys):
    qp.solve(qubit())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("enabled", [True, False])
def test_a_callback_has_the_callers_grad_mode(enabled):
    modes = set()
    with torch.set_grad_enabled(enabled):
        qp.solve(qubit(), callbacks=[lambda record: modes.add(torch.is_grad_enabled())])
    assert modes == {enabled}
