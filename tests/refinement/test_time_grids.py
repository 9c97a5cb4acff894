"""Substeps and oversampling are chosen, and judged here by SciPy on a grid of its own."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z
from scipy.integrate import solve_ivp
from scipy.special import erf

import torch_qpronto as qp
from torch_qpronto.api.refinement import loop as refinement_loop

pytestmark = pytest.mark.filterwarnings("error::torch_qpronto.ReplayWarning")


def flip_error(hamiltonian, edges):
    """Of H(t, middle), which is smooth between any two `edges`, and is told their middle."""
    psi, edges = np.array([1, 0j]), np.unique(edges)
    for start, end in pairwise(edges):

        def rate(t, psi, middle=(start + end) / 2):
            return -1j * hamiltonian(t, middle) @ psi

        psi = solve_ivp(rate, (start, end), psi, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return abs(psi[0]) ** 2


def replayed(solution, hamiltonian, breaks=()):
    """Of H(u, t, middle)."""
    pulse, duration = solution.controls.detach().numpy()[:, 0], float(solution.duration)
    edges = np.linspace(0, duration, len(pulse) + 1)
    return flip_error(
        lambda t, at: hamiltonian(pulse[int(at / edges[1])], t, at), np.r_[edges, breaks]
    )


def assert_true(solution, truth):
    assert float(solution.infidelity) == pytest.approx(truth, rel=0.01, abs=1e-10)


def detuned(shift, duration=5.0, **parts):
    system = qp.System(0 * Z, [X / 2, Z], coefficients=lambda u, t: [u[0], shift(t)], inputs=1)
    return qp.Problem(system, FLIP, duration, samples=20, **parts)


@pytest.mark.parametrize("samples", [20, 100])
def test_a_carrier_meets_its_goal(samples):
    system = qp.System(
        5 * np.pi * Z, [X], coefficients=lambda u, t: u * (10 * np.pi * t).cos(), inputs=1
    )
    solution = qp.solve(qp.Problem(system, FLIP, 20.0, samples=samples), infidelity=1e-6)
    assert solution.reached and solution.resolution["substeps"] > 1
    truth = replayed(solution, lambda u, t, _: 5 * np.pi * Z + u * np.cos(10 * np.pi * t) * X)
    assert_true(solution, truth)


STEPS = torch.tensor([0.3, -1.2, 0.8, 2.0, -0.4, 0.1, 1.1], dtype=torch.float64)
JUMPING = {
    "window": (lambda t: 10.0 * ((t > 2.21) & (t < 2.29)), [2.21, 2.29]),
    "between all probes": (lambda t: ((t - 2.21).abs() < 2e-4) * 500.0, [2.2098, 2.2102]),
    "table": (lambda t: STEPS @ (torch.arange(7) == (1.4 * t).floor()).double(), np.r_[:7] / 1.4),
    "square wave": (lambda t: (3 * t).sin().sign(), np.r_[:5] * np.pi / 3),
}


@pytest.mark.parametrize("name", JUMPING)
def test_jumps_in_time_are_found(name):
    shift, breaks = JUMPING[name]
    solution = qp.solve(detuned(shift))
    assert solution.converged

    def hamiltonian(u, t, middle):
        return u * X / 2 + float(shift(torch.tensor(middle))) * Z

    assert_true(solution, replayed(solution, hamiltonian, breaks))


@pytest.mark.parametrize(("height", "carrier"), [(100, 0), (0.05, 1)])
def test_a_bump_that_two_grids_step_over_is_found(height, carrier):
    def shift(t, lib=torch):
        return carrier * lib.cos(3 * t) + height * lib.exp(-(((t - 2.13) / 0.002) ** 2))

    solution = qp.solve(detuned(shift))
    truth = replayed(solution, lambda u, t, _: u * X / 2 + shift(t, np) * Z, [2.12, 2.13, 2.14])
    assert_true(solution, truth)


def test_a_window_in_plain_python_is_found():
    qutip = pytest.importorskip("qutip")
    terms = [[qutip.sigmax() / 2, None], [qutip.sigmaz(), lambda t: 10.0 * (2.21 < t < 2.29)]]
    problem = qp.Problem(
        qp.System.from_qutip(terms), FLIP, 5.0, samples=20, costs=[qp.Effort(1e-3)]
    )
    solution = qp.solve(problem)
    truth = replayed(
        solution, lambda u, t, at: u * X / 2 + 10 * (2.21 < at < 2.29) * Z, [2.21, 2.29]
    )
    assert_true(solution, truth)


def test_each_member_of_a_batch_has_its_own_window_and_duration():
    def coefficients(u, t, p):
        return [u[0], 10.0 * ((t > p["from"]) & (t < p["from"] + 0.08))]

    starts, durations = [2.21, 4.4], [3.0, 5.0]
    system = qp.System(
        0 * Z, [X / 2, Z], coefficients=coefficients, inputs=1, parameters={"from": starts}
    )
    scored = qp.evaluate(qp.Problem(system, FLIP, durations, samples=20), lambda t: 0.8)
    for member, start in zip(scored, starts, strict=True):

        def hamiltonian(u, t, at, start=start):
            return u * X / 2 + 10 * (start < at < start + 0.08) * Z

        assert_true(member, replayed(member, hamiltonian, [start, start + 0.08]))


def test_the_gradient_in_the_duration_sees_that_a_window_stays_put():
    def infidelity(duration):
        problem = detuned(JUMPING["window"][0], duration, substeps=16)
        return qp.evaluate(problem, np.linspace(0.3, 1, 20)[:, None]).infidelity

    duration = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(infidelity(duration), duration)
    assert float(slope) == pytest.approx(float(infidelity(5.00001) - infidelity(4.99999)) / 2e-5)


def test_a_term_that_is_off_for_positive_inputs_depends_on_time():
    system = qp.System(
        0 * Z, [X / 2], coefficients=lambda u, t: u + u.clamp(max=0) * (9 * t).cos(), inputs=1
    )
    solution = qp.solve(qp.Problem(system, FLIP, 5.0, samples=20), lambda t: -0.5)
    assert_true(
        solution, replayed(solution, lambda u, t, _: (u + min(u, 0) * np.cos(9 * t)) * X / 2)
    )


@pytest.mark.parametrize("function", [lambda u, t: u.sin(), lambda u, t: u * torch.ones_like(t)])
def test_a_function_that_ignores_time_has_no_grid(function):
    system = qp.System(Z, [X], coefficients=function, inputs=1)
    assert qp.solve(qp.Problem(system, FLIP, 5.0, samples=8)).resolution == {}


def test_substeps_that_suffice_are_kept():
    assert qp.solve(detuned(torch.sin, substeps=24)).resolution == {"substeps": 24}


LINES = {  # each with its response to a step
    "gaussian": (qp.GaussianFilter(0.3), lambda t: (1 + erf(t / (0.3 * 2**0.5))) / 2),
    "lowpass": (qp.Lowpass(0.2), lambda t: -np.expm1(-t.clip(0) / 0.2)),
    "echo": (qp.Response([0.7, 0.3], 0.137), lambda t: 0.7 * (t > 0) + 0.3 * (t > 0.137)),
}


@pytest.mark.parametrize("name", LINES)
def test_a_line_is_oversampled_until_its_figure_is_true(name):
    stage, step_response = LINES[name]
    line = qp.Line(stage, padding=(0.9, 0.9))  # which is rounded to 1, and stays so
    solution = qp.solve(qp.Problem(qp.System(Z, [X / 2, Y / 2]), FLIP, 5.0, samples=10, line=line))
    assert solution.converged and solution.resolution["oversample"] > 4
    assert float(solution.delivered.duration) == pytest.approx(7)
    edges = np.linspace(0, 5, 11)
    jumps = np.diff(np.pad(solution.controls.numpy(), ((1, 1), (0, 0))), axis=0)

    def hamiltonian(t, middle):
        x, y = step_response((middle if name == "echo" else t) - edges) @ jumps
        return Z + (x * X + y * Y) / 2

    assert_true(solution, flip_error(hamiltonian, np.r_[-1, edges, edges + 0.137, 6]))


NARROW = {
    "gaussian": (qp.GaussianFilter(0.004), lambda t: (1 + erf(t / (0.004 * 2**0.5))) / 2),
    "lowpass": (qp.Lowpass(0.001), lambda t: -np.expm1(-t.clip(0) / 0.001)),
}


@pytest.mark.parametrize("oversample", [1, 3])
@pytest.mark.parametrize("name", NARROW)
def test_a_filter_that_settles_within_half_a_piece_is_seen(name, oversample):
    stage, step_response = NARROW[name]
    line = qp.Line(stage, oversample=oversample)
    problem = qp.Problem(qp.System(Z, [X / 2, Y / 2]), FLIP, 5.0, samples=5, line=line)
    ideal, edges = qp.solve(problem.replace(line=None)), np.arange(6.0)

    def truth(solution):
        jumps = np.diff(np.pad(solution.controls.numpy(), ((1, 1), (0, 0))), axis=0)

        def hamiltonian(t, _):
            x, y = step_response(t - edges) @ jumps
            return Z + (x * X + y * Y) / 2

        return flip_error(hamiltonian, (edges[:, None] + [-0.03, 0, 0.03]).clip(0, 5))

    assert truth(ideal) > 1e-8
    assert_true(qp.evaluate(problem, ideal), truth(ideal))
    solution = qp.solve(problem)
    assert solution.converged
    assert_true(solution, truth(solution))


@pytest.mark.filterwarnings("ignore::torch_qpronto.ReplayWarning")
def test_a_line_that_needs_all_the_pieces_is_still_compensated():
    line = qp.Line(qp.Lowpass(4e-4))
    problem = qp.Problem(qp.System(Z, [X / 2, Y / 2]), FLIP, 5.0, samples=60, line=line)
    solution = qp.solve(problem)
    assert solution.resolution["oversample"] == 1024 and solution.infidelity < 1e-12


@pytest.mark.parametrize("delay", [0.128, 0.253, 0.4971])
def test_an_echo_just_beside_an_edge_is_distorted_as_it_arrives(delay):
    line = qp.Line(qp.Response([0.5, 0.5], delay), qp.Distortion(torch.tanh))
    problem = qp.Problem(qp.System(0 * Z, [X / 2]), FLIP, 6.0, samples=6, line=line)
    pulse = np.array([2.0, -0.2, 2.0, 0.1, 1.0, 0.4])
    mixed = np.tanh((pulse + np.r_[0, pulse[:-1]]) / 2)
    angle = (delay * mixed + (1 - delay) * np.tanh(pulse)).sum()
    assert_true(qp.evaluate(problem, pulse[:, None]), np.cos(angle / 2) ** 2)


def test_a_member_past_the_size_limit_says_so_and_leaves_the_others_alone():
    def coefficients(u, t, p):
        return [u[0], p["size"] * (p["frequency"] * t).cos()]

    parameters = {"size": [1, 300], "frequency": [9, 3e6]}
    system = qp.System(0 * Z, [X, Z], coefficients=coefficients, inputs=1, parameters=parameters)
    with pytest.warns(qp.ReplayWarning, match="1 of 2 members.*size limit"):
        solution = qp.solve(qp.Problem(system, FLIP, 5.0, samples=20), infidelity=1e-6)
    assert solution.status[1] == qp.Status.UNRESOLVED and solution.reached.tolist() == [True, False]
    assert solution.resolution["substeps"] <= 256
    assert_true(solution[0], replayed(solution[0], lambda u, t, _: u * X + np.cos(9 * t) * Z))


def test_a_carrier_that_every_grid_aliases_is_unresolved_and_spares_its_batch():
    def carrier(u, t, p):
        return u * torch.cos(p["w"] * t)

    w = np.array([2e5, 20.0, 2e6])
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    system = qp.System(
        w[:, None, None] * z / 2, [x], coefficients=carrier, inputs=1, parameters={"w": w}
    )
    problem = qp.Problem(system, qp.StateTransfer([1, 0], [0, 1]), 5.0, samples=5)
    with pytest.warns(qp.ReplayWarning):
        scored = qp.evaluate(problem, np.full((5, 1), np.pi / 5))
    assert (scored.status == qp.Status.UNRESOLVED).tolist() == [True, False, True]
    assert scored.infidelity[1] < 1e-3  # a resonant π pulse, but for the counter-rotating term


def filtered_flip():
    line = qp.Line(qp.GaussianFilter(0.3))
    return qp.Problem(qp.System(Z, [X / 2, Y / 2]), FLIP, 5.0, samples=10, line=line)


def test_a_lines_pieces_are_predicted_and_then_checked_from_below(monkeypatch):
    scored, scores = [], refinement_loop.scores

    def noted(problem, **options):
        scored.append(problem.line.oversample)
        return scores(problem, **options)

    monkeypatch.setattr(refinement_loop, "scores", noted)
    problem = filtered_flip()
    first = qp.solve(problem, infidelity=1e-7)
    oversample = first.resolution["oversample"]
    assert oversample >= 64 and max(scored) == oversample // 2
    scored.clear()
    again = qp.solve(problem, first, infidelity=1e-7)
    assert scored == [oversample // 2] and again.iterations == 0
    assert qp.solve(problem, seed=1, infidelity=1e-7).resolution["oversample"] >= oversample


@pytest.mark.parametrize("seed", range(4))
def test_a_remembered_line_gives_true_figures_to_new_starts(seed):
    problem, edges = filtered_flip(), np.linspace(0, 5, 11)
    qp.solve(problem)
    solution = qp.solve(problem, seed=seed, infidelity=10.0 ** (-3 - 2 * seed))
    jumps = np.diff(np.pad(solution.controls.numpy(), ((1, 1), (0, 0))), axis=0)

    def hamiltonian(t, _):
        x, y = LINES["gaussian"][1](t - edges) @ jumps
        return Z + (x * X + y * Y) / 2

    assert solution.reached
    assert_true(solution, flip_error(hamiltonian, edges))
