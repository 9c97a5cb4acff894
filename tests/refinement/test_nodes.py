"""Costs and limits on the states hold between the samples' edges too."""

import numpy as np
import pytest
import torch
from device_replay import lindblad, propagators, schroedinger

import torch_qpronto as qp

LOWER, UPPER = (np.diag(pair, 1) + np.diag(pair, -1) for pair in ([0.5, 0], [0, 0.5]))
TRANSFER = qp.StateTransfer([1, 0, 0], [0, 0, 1])
DECAY = 0.2 * np.diag([1.0, 0], 1)
LOOKS = 41  # in each sample


def ladder(detuning=0.3, duration=4.0, samples=8, jumps=None, **parts):
    drift = detuning * torch.tensor([0.0, 1, 0], dtype=torch.float64).diag()
    system = qp.System(drift, [LOWER, UPPER], jumps=jumps)
    return qp.Problem(system, TRANSFER, duration, samples=samples, **parts)


def middle_level(solution, detuning=0.3, jumps=()):
    """Its population, at times that are no nodes of the solver's."""
    pulse = solution.controls.detach().numpy().repeat(LOOKS, 0)
    model = np.diag([0, detuning, 0]), [LOWER, UPPER]
    generator = lindblad(*model, jumps) if jumps else schroedinger(*model)
    states = np.array(propagators(generator, pulse, solution.duration))[:, :, 0]
    times = np.linspace(0, float(solution.duration), len(states))
    return times, states[:, 4].real if jumps else abs(states[:, 1]) ** 2


def test_a_limit_holds_where_the_level_turns_faster_than_the_samples():
    limit = qp.PopulationLimit([1], 1e-2)
    solution = qp.solve(ladder(50, 5.0, 12, constraints=[limit]), infidelity=0.5)
    assert solution.feasible and solution.states.shape[0] == 13
    assert middle_level(solution, 50)[1].max() < 1.01e-2


@pytest.mark.parametrize("turns", [1, 2, 4])
def test_whole_turns_within_each_sample_do_not_hide(turns):
    pulse = np.full((8, 2), [2 * np.pi * turns / 0.5, 0])
    limited = qp.evaluate(ladder(0, constraints=[qp.PopulationLimit([1], 0.1)]), pulse)
    weighed = qp.evaluate(ladder(0, costs=[qp.Population([1], 1)]), pulse)
    assert not limited.feasible
    assert float(weighed.cost) == pytest.approx(0.5 + 4 / 4, rel=0.01)  # the mean of sin² is ½


def test_a_population_cost_is_the_true_integral():
    solution = qp.solve(ladder(samples=40, costs=[qp.Population([1], 1)]))
    times, population = middle_level(solution)
    truth = float(solution.infidelity) / 2 + np.trapezoid(population, times) / 2
    assert solution.converged and float(solution.cost) == pytest.approx(truth, rel=0.01)


def test_a_running_cost_of_the_inputs_alone_has_no_nodes():
    cost = qp.RunningCost(lambda psi, u, t: 1e-2 * u @ u)
    assert qp.solve(ladder(costs=[cost])).resolution == {}


def window(t):
    return (t > 1.13) & (t < 1.18)


def test_a_short_window_in_a_weight_or_a_limit_is_seen():
    pulse = np.full((8, 2), 1.0)
    plain = qp.evaluate(ladder(), pulse)
    times, population = middle_level(plain)
    inside = np.interp(1.155, times, population)
    for cost in (
        qp.Population([1], lambda t: 200.0 * window(t)),
        qp.RunningCost(lambda psi, u, t: 100 * window(t) * (psi[1].conj() * psi[1]).real.sum()),
    ):
        added = qp.evaluate(ladder(costs=[cost]), pulse).cost - plain.cost
        assert float(added) == pytest.approx(5 * inside, rel=0.015)
    limit = qp.PopulationLimit([1], lambda t: 0.9 * inside if window(t) else 1)
    assert not qp.evaluate(ladder(constraints=[limit]), pulse).feasible


def test_a_limit_for_each_sample_holds_throughout_that_sample():
    limits = np.array([1, 1, 0.1, 0.1, 1, 0.05, 1, 1])
    cap = qp.PopulationLimit([1], qp.PerSample(limits))
    solution = qp.solve(ladder(constraints=[cap], costs=[qp.Effort(1e-3)]))
    peaks = middle_level(solution)[1][1:].reshape(8, -1).max(1)
    assert solution.converged and (peaks < 1.01 * limits).all() and peaks.max() > 0.11


def own_cost(psi, u, t):
    middle = psi[0, 1, 1].real if psi.ndim == 3 else (psi[1].conj() * psi[1]).real.sum()
    return middle * (1 + u[0] ** 2 / 10)


WEIGHED = [qp.Effort(1e-3), qp.Population([1], 0.3)]
OWN = [qp.Effort(1e-3), qp.RunningCost(own_cost)]
CAP = qp.PopulationLimit([1], 0.1)
CASES = {
    "population": {"costs": WEIGHED},
    "own cost": {"costs": OWN},
    "decay": {"costs": WEIGHED, "jumps": [DECAY]},
    "own cost with decay": {"costs": OWN, "jumps": [DECAY]},
    "links and pins": {"costs": [*OWN, qp.Smoothness(1e-4)], "constraints": [qp.ZeroEnds()]},
    "limits": {"costs": WEIGHED[:1], "constraints": [CAP, qp.Bounds(-4, 4)]},
    "limit with decay": {"costs": WEIGHED[:1], "constraints": [CAP], "jumps": [DECAY]},
    "basis": {"costs": OWN, "basis": qp.Fourier(2), "constraints": [CAP]},
    "line": {"costs": OWN, "line": qp.Line(qp.Lowpass(0.1), oversample=4, padding=(0, 0.5))},
    "free duration": {"costs": [*OWN, qp.Duration(1e-2)], "duration": qp.Free(4.0, 1, 9)},
}


def stirap(t):
    return [t, 4 - t]


@pytest.mark.parametrize("name", CASES)
def test_newtons_method_finds_the_minimum_on_the_nodes(name, fixed_grids):
    """The gradient of the optimal pulse rests on the exact Hessian."""

    def solved(detuning, guess):
        return qp.solve(ladder(detuning, **CASES[name]).with_grid(nodes=4), guess, tol=1e-14)

    detuning = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    solution = solved(detuning, stirap)
    assert solution.converged and solution.states.shape[0] == 9
    (slope,) = torch.autograd.grad(solution.controls.square().sum(), detuning)
    ahead, behind = (solved(0.3 + step, solution.detach()) for step in (1e-3, -1e-3))
    expected = (ahead.controls.square().sum() - behind.controls.square().sum()) / 2e-3
    assert float(slope) == pytest.approx(float(expected), rel=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"regulator": "none"},
        {"backend": "torch"},
        {"dtype": torch.float32},
        {"guess": qp.Curve(lambda t: [np.cos(t * np.pi / 8), 0, np.sin(t * np.pi / 8)], stirap)},
        {"matrix_free": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_way_to_solve_agrees_on_the_nodes(options, fixed_grids, monkeypatch):
    problem = ladder(costs=WEIGHED).with_grid(nodes=4)
    expected, options = qp.solve(problem, stirap), {"guess": stirap} | options
    if options.pop("matrix_free", False):
        monkeypatch.setattr("torch_qpronto.solver.options.is_matrix_free", lambda *_: True)
    solution = qp.solve(problem, **options)
    assert solution.converged and float(solution.cost) == pytest.approx(
        float(expected.cost), abs=2e-5
    )


def test_the_plot_shows_a_limit_on_its_own_nodes():
    solution = qp.solve(ladder(constraints=[CAP], costs=WEIGHED[:1]))
    nodes = solution.resolution["nodes"]
    assert nodes > 1
    assert any(
        len(line.get_xdata()) == 8 * nodes + 1 for a in solution.plot().axes for line in a.lines
    )


def padded_peak(solution, time_constant, padding):
    """Of the middle level behind a `Lowpass`, on far finer pieces than the solver's."""
    pulse, duration = solution.controls.detach().numpy(), float(solution.duration)
    edges, step = np.linspace(0, duration, len(pulse) + 1), 1e-3
    times = np.arange(step / 2, duration + padding, step)
    rises = -np.expm1(-(times[:, None] - edges).clip(0) / time_constant)
    delivered = rises @ np.diff(np.pad(pulse, ((1, 1), (0, 0))), axis=0)
    generator = schroedinger(np.diag([0, 0.3, 0]), [LOWER, UPPER])
    return max(abs(each[1, 0]) ** 2 for each in propagators(generator, delivered, times[-1]))


def test_a_limit_that_is_only_passed_in_the_padding_is_not_kept():
    line = qp.Line(qp.Lowpass(1.0), padding=(0, 3))
    pulse = np.zeros((8, 2))
    pulse[-1, 0] = 2 * np.pi
    scored = qp.evaluate(ladder(line=line, constraints=[qp.PopulationLimit([1], 0.5)]), pulse)
    assert scored.populations[:, 1].max() < 0.2 and padded_peak(scored, 1.0, 3) > 0.9
    assert not scored.feasible


@pytest.mark.parametrize("costs", [[], WEIGHED, OWN])
def test_a_limit_holds_in_the_padding(costs):
    line = qp.Line(qp.Lowpass(1.0), padding=(0.25, 2))
    problem = ladder(duration=2.0, line=line, costs=costs, constraints=[CAP, qp.Bounds(-20, 20)])
    solution = qp.solve(problem, lambda t: [2 * t, 4 - t])
    assert solution.converged and solution.feasible and solution.states.shape[0] == 9
    assert padded_peak(solution, 1.0, 2) < 0.101
    curve = solution.plot().axes[3].lines[-1] if not costs else None
    assert curve is None or curve.get_xdata()[[0, -1]] == pytest.approx([-0.25, 4])


def test_a_small_gain_that_a_limit_blocks_is_searched_for():
    """If only the full step is tried, μ falls and grows in a cycle, and no step passes again."""
    lower = np.diag([1, 2**0.5], 1)
    system = qp.System(np.diag([0, 0, -1.3]), [(lower + lower.T) / 2, 1j * (lower.T - lower) / 2])
    problem = qp.Problem(
        system,
        qp.Gate([[0, 1], [1, 0]], subspace=[0, 1]),
        12.0,
        samples=12,
        line=qp.Line(qp.GaussianFilter(0.5), padding=(1, 2)),
        costs=[qp.Effort(1e-3)],
        constraints=[qp.PopulationLimit([2], lambda t: 0.03 + 0.002 * t), qp.Bounds(-1, 1)],
    )
    solution = qp.solve(problem, max_iterations=150)
    assert solution.converged and solution.feasible
