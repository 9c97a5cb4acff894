"""Narrow windows in torch functions of t, however they are written, judged by SciPy."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z
from scipy.integrate import quad, solve_ivp

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("error::torch_qpronto.ReplayWarning")

T, RATE = 5.0, 0.5
WIDTH = T / 25_000
A, B = 11_065 * WIDTH, 11_066 * WIDTH
C, EDGES = (A + B) / 2, torch.tensor([A, B], dtype=torch.float64)
TABLE = torch.zeros(25_001, dtype=torch.float64).index_fill(0, torch.tensor(11_065), 1)

WINDOWS = {
    "square": lambda t: (t - C) ** 2 < (WIDTH / 2) ** 2,
    "product": lambda t: (t - A) * (t - B) < 0,
    "cosine": lambda t: torch.cos(t - C) > np.cos(WIDTH / 2),
    "floor": lambda t: (t / WIDTH).floor() == 11_065,
    "two floors": lambda t: ((t - A) / T).floor() - ((t - B) / T).floor(),
    "round": lambda t: ((t - C) / WIDTH).round().abs() < 0.5,
    "remainder": lambda t: (t - A) % 4.0 < WIDTH,
    "bucketize": lambda t: torch.bucketize(1 * t, EDGES) % 2,
    "searchsorted": lambda t: torch.searchsorted(EDGES, 1 * t[None])[0] % 2,
    "table": lambda t: TABLE.index_select(0, (t / WIDTH).long()[None])[0],
    "isclose": lambda t: torch.isclose(t, 0 * t + C, rtol=0, atol=WIDTH / 2),
    "hardtanh": lambda t: torch.nn.functional.hardtanh(2 - 8 * ((t - C) / WIDTH) ** 2, 0, 1),
    "gaussian": lambda t: torch.exp(-(((t - C) / WIDTH * 2) ** 2)),
    "sigmoids": lambda t: torch.sigmoid((t - A) / WIDTH * 9) * torch.sigmoid((B - t) / WIDTH * 9),
    "tanh": lambda t: (torch.tanh((t - A) / WIDTH * 4) - torch.tanh((t - B) / WIDTH * 4)) / 2,
    "hann": lambda t: 2 * torch.sin(np.pi * (t - A) / WIDTH) ** 2 * ((t > A) & (t < B)),
}


def as_floats(window):
    return lambda t: float(window(torch.tensor(t, dtype=torch.float64)))


def area(window):
    return quad(as_floats(window), A - 3 * WIDTH, B + 3 * WIDTH, points=[A, B], epsabs=1e-10)[0]


def kicked(window, height=0.5 / WIDTH, duration=T, parameters=None, **parts):
    def coefficients(u, t, *p):
        return [u[0], height * window(t, *p)]

    system = qp.System(
        0 * Z, [X / 2, Z], coefficients=coefficients, inputs=1, parameters=parameters
    )
    return qp.Problem(system, FLIP, duration, **parts)


def error_after_a_kick(angle, at=C, duration=T):
    """|⟨0|ψ⟩|² for a steady drive, with exp(−i angle Z) between its two parts."""
    first, second = RATE * at / 2, RATE * (duration - at) / 2
    turn = np.exp(2j * angle)
    return abs(np.cos(first) * np.cos(second) - turn * np.sin(first) * np.sin(second)) ** 2


@pytest.mark.parametrize("samples", [20, None])
@pytest.mark.parametrize("name", WINDOWS)
def test_a_narrow_window_in_h_kicks_the_state(name, samples):
    scored = qp.evaluate(kicked(WINDOWS[name], samples=samples), lambda t: RATE)
    truth = error_after_a_kick(0.5 * area(WINDOWS[name]) / WIDTH)
    assert float(scored.infidelity) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("samples", [20, None])
@pytest.mark.parametrize("name", ["product", "floor", "gaussian", "hann"])
def test_a_narrow_window_in_a_running_cost_counts(name, samples):
    def rate(psi, u, t):
        return WINDOWS[name](t) / WIDTH * (psi[1].conj() * psi[1]).real.sum() * (1 + u[0])

    system = qp.System(0 * Z, [X / 2])
    problem = qp.Problem(system, FLIP, T, samples=samples, costs=[qp.RunningCost(rate)])
    scored = qp.evaluate(problem, lambda t: RATE)
    truth = area(WINDOWS[name]) / WIDTH * np.sin(RATE * C / 2) ** 2 * (1 + RATE)
    assert float(scored.cost - scored.infidelity / 2) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("samples", [20, None])
def test_a_narrow_window_in_a_qutip_coefficient_kicks_the_state(samples):
    qutip = pytest.importorskip("qutip")
    terms = [[qutip.sigmax() / 2, None], [qutip.sigmaz(), lambda t: 250.0 * (A < t < A + 0.002)]]
    problem = qp.Problem(qp.System.from_qutip(terms), FLIP, T, samples=samples)
    scored = qp.evaluate(problem, lambda t: RATE)
    assert float(scored.infidelity) == pytest.approx(error_after_a_kick(0.5), rel=0.01)


def replayed(solution, shift, breaks):
    """The infidelity, from steps that end on each sample's edge and on each break."""
    duration, values = float(solution.duration), solution.controls[:, 0].tolist()
    edges = np.linspace(0, duration, 2 if solution.smooth else len(values) + 1)
    psi = np.array([1, 0j])
    for start, end in pairwise(np.unique(np.r_[edges, breaks].clip(0, duration))):

        def rate(t, psi, at=(start + end) / 2):
            u = solution.pulse(t)[0].item() if solution.smooth else values[int(at / edges[1])]
            return -1j * (u * X / 2 + shift(at) * Z) @ psi

        psi = solve_ivp(rate, (start, end), psi, "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
    return abs(psi[0]) ** 2


@pytest.mark.parametrize(
    ("samples", "width", "initial"), [(10, WIDTH, 5.0), (10, 0.3, 2.0), (None, 0.3, 2.0)]
)
def test_a_window_stays_put_while_a_free_duration_moves(samples, width, initial):
    def window(t):
        return (t - A) * (t - A - width) < 0

    parts = {"costs": [qp.Effort(0.05), qp.Duration(0.01)], "samples": samples}
    solution = qp.solve(kicked(window, 0.3 / width, qp.Free(initial, 1), **parts), lambda t: 1.0)
    truth = replayed(solution, lambda t: 0.3 / width * window(t), [A, A + width])
    assert solution.converged and abs(solution.duration - initial) > 0.1
    assert float(solution.infidelity) == pytest.approx(truth, rel=0.01)


def test_a_smooth_pulse_with_a_free_phase_converges_across_a_window():
    def coefficients(u, t):
        return [u[0], u[1], 0.3 * ((t > 3.3) & (t < 3.99))]

    system = qp.System(0 * Z, [X / 2, Y / 2, Z], coefficients=coefficients, inputs=2)
    problem = qp.Problem(system, FLIP, T, costs=[qp.Effort(0.01)])
    solution = qp.solve(problem, lambda t: [0.6, 0.1], max_iterations=15)
    # The phase follows the detuning, so the least cost is that of a steady drive without it.
    angles = np.linspace(3, np.pi, 10_001)
    least = (np.cos(angles / 2) ** 2 / 2 + 0.01 * angles**2 / (2 * T)).min()
    assert solution.converged and float(solution.cost) == pytest.approx(least, rel=1e-6)


def test_a_smooth_pulse_of_free_duration_is_scored_with_its_narrow_window():
    problem = kicked(WINDOWS["product"], duration=qp.Free(2.0, 1))
    scored = qp.evaluate(problem, qp.Pulse(np.full((9, 1), RATE), 6.0, smooth=True))
    assert float(scored.infidelity) == pytest.approx(error_after_a_kick(0.5, C, 6.0), rel=0.01)


def test_a_window_in_a_running_cost_stays_put_under_a_free_duration():
    def rate(psi, u, t):
        return 0.025 * u @ u + 0.01 + 0.02 / WIDTH * WINDOWS["product"](t) * psi[1].abs().sum() ** 2

    system, costs = qp.System(0 * Z, [X / 2]), [qp.RunningCost(rate)]
    solution = qp.solve(qp.Problem(system, FLIP, qp.Free(4, 3, 9), samples=8, costs=costs))
    pulse, duration = solution.controls[:, 0].numpy(), float(solution.duration)
    angle = np.interp(C, np.linspace(0, duration, 9), np.r_[0, pulse.cumsum()] * duration / 8)
    truth = (0.025 * (pulse**2).mean() + 0.01) * duration + 0.02 * np.sin(angle / 2) ** 2
    assert solution.converged and abs(duration - 4) > 0.1
    assert float(solution.cost - solution.infidelity / 2) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("samples", [20, None])
def test_a_narrow_window_that_a_free_constant_moves_is_unresolved(samples):
    def window(t, p):
        return WINDOWS["gaussian"](t - p["delay"])

    problem = kicked(window, 1e-3 / WIDTH, parameters={"delay": qp.Free(0.0)}, samples=samples)
    with pytest.warns(qp.ReplayWarning):
        assert qp.solve(problem, max_iterations=1).status == qp.Status.UNRESOLVED
