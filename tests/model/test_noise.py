"""`Sensitivity` and `filter_function`."""

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z, ensemble, hermitian, propagator

import torch_qpronto as qp

DRIVES, NONE = np.array([X, Y]) / 2, np.zeros((2, 2))
X_GATE = qp.Problem(qp.System(NONE, DRIVES), qp.Gate(X), 1.0, samples=20)
RNG = np.random.default_rng(0)
DRIFT, A, B, V = (hermitian(RNG, 3) for _ in range(4))
PULSE = RNG.normal(size=(6, 2))


def drive(u):
    return u[0] * torch.tensor(DRIVES[0]) + u[1] * torch.tensor(DRIVES[1])


def added(problem, *costs, pulse=PULSE):
    return qp.evaluate(problem.replace(costs=costs), pulse).cost - qp.evaluate(problem, pulse).cost


@pytest.mark.parametrize("kets", [1, 2, 3])
@pytest.mark.parametrize("form", ["operators", "coefficients", "function"])
def test_the_cost_is_the_coefficient_of_the_squared_disturbance(kets, form):
    drift, a, b = map(torch.tensor, (DRIFT, A, B))
    system = {
        "operators": qp.System(DRIFT, [A, B]),
        "coefficients": qp.System(
            DRIFT, [A, B], coefficients=lambda u, t, p: p["g"] * u, inputs=2, parameters={"g": 1.0}
        ),
        "function": qp.System.from_function(lambda u, t: drift + u[0] * a + u[1] * b, 2),
    }[form]
    initial = np.eye(3)[:, :kets]
    problem = qp.Problem(system, qp.StateTransfer(initial, initial), 2.0, samples=6)

    def coefficient(shift, gain, e=1e-4):
        still, *moved = (
            propagator(DRIFT + x * shift, np.array([A * (1 + x * gain), B]), PULSE, 2.0) @ initial
            for x in (0, e, -e)
        )
        return np.mean([1 - abs(np.vdot(still, each) / kets) ** 2 for each in moved]) / e**2

    found = added(problem, qp.Sensitivity(V, 0.5), qp.Sensitivity(lambda u: u[0] * a, 2))
    assert float(found) == pytest.approx(0.5 * coefficient(V, 0) + 2 * coefficient(0, 1), rel=1e-5)


def test_an_insensitive_gate_errs_at_the_fourth_order():
    costs = [qp.Sensitivity(Z / 2), qp.Sensitivity(drive, 0.1)]
    problem = X_GATE.replace(costs=costs, constraints=[qp.AmplitudeLimit(25)])
    solution = qp.solve(problem, starts=2, tol=1e-13).best()
    assert solution.states.shape == (21, 2, 2) and solution.cost < 1e-11

    def error(detuning, gain):
        gate = propagator(detuning * Z / 2, (1 + gain) * DRIVES, solution.controls, 1.0)
        return 1 - abs(np.trace(X @ gate) / 2) ** 2

    assert np.log2(error(0.1, 0) / error(0.05, 0)) > 3.9
    assert np.log2(error(0, 0.02) / error(0, 0.01)) > 3.9


def test_the_filter_function_is_that_of_the_filter_functions_package():
    ff = pytest.importorskip("filter_functions")
    omega, traceless = np.r_[-3, 0, np.geomspace(0.01, 100, 30)], V - np.trace(V) * np.eye(3) / 3
    controls = [[DRIFT, np.ones(6)], [A, PULSE[:, 0]], [B, PULSE[:, 1]]]
    problem = qp.Problem(qp.System(DRIFT, [A, B]), qp.Gate(np.eye(3)), 2.0, samples=6)
    for ours, scale in (V, np.ones(6)), (lambda u: u[0] * torch.tensor(V), PULSE[:, 0]):
        theirs = ff.PulseSequence(controls, [[traceless, scale]], np.full(6, 2 / 6))
        found = qp.filter_function(qp.evaluate(problem, PULSE), problem, ours, omega)
        assert np.allclose(found, theirs.get_filter_function(omega)[0, 0].real, rtol=1e-10, atol=0)


def test_a_kets_filter_function_has_the_sign_of_its_definition():
    """Free precession at the rate 2 turns X|0⟩ into e^{−2it}|1⟩."""
    problem = qp.Problem(qp.System(Z, [X]), qp.StateTransfer([1, 0], [1, 0]), 3.0)
    omega = np.array([[-2, 0], [1, 2.0]])
    for each in problem, problem.replace(samples=3):
        found = qp.filter_function(lambda t: 0, each, X, omega)
        assert np.allclose(found, (3 * np.sinc(3 * (omega - 2) / (2 * np.pi))) ** 2, atol=1e-7)


@pytest.mark.parametrize("count", [7, 400])
def test_a_spectrum_is_integrated_by_trapezoids(count):
    omega, weights = np.geomspace(0.01, 20, count), np.array([0.2, 0.3, 0.5])
    problem = qp.Problem(ensemble(3, weights=weights), qp.Gate(X, [0, 1]), [2.0, 3.0], samples=6)
    values = qp.filter_function(PULSE, problem, V, omega).numpy()
    assert values.shape == (2, 3, count)
    density = weights @ values / omega
    truth = 0.7 * (density[:, 1:] + density[:, :-1]) @ np.diff(omega) / 2 / (2 * np.pi * 2)
    for spectrum in (lambda w: 1 / w), (lambda w: w.reciprocal()), 1 / omega:
        assert np.allclose(
            added(problem, qp.Sensitivity(V, 0.7, spectrum, omega)), truth, rtol=1e-11
        )


def test_a_pulse_for_pink_noise_wins_a_monte_carlo_replay_that_confirms_its_error():
    omega, strength = np.geomspace(0.02, 20, 100), 2e-3
    noise = qp.Sensitivity(Z / 2, 2, lambda w: strength / w, omega)  # twice, for ω < 0
    problem = X_GATE.replace(costs=[noise], constraints=[qp.AmplitudeLimit(15)])
    plain = np.tile([np.pi, 0], (20, 1))
    optimised = qp.solve(problem, starts=2, max_iterations=60).best().controls.numpy()

    rng, times = np.random.default_rng(1), (np.arange(100) + 0.5) / 100
    tones = (
        rng.normal(size=(600, 100, 2))
        @ [1, 1j]
        * np.sqrt(strength / omega * np.gradient(omega) / np.pi)
    )
    fields = (tones @ np.exp(1j * np.outer(omega, times))).real
    means = []
    for pulse in plain, optimised:
        gates = np.eye(2)
        for u, field in zip(np.repeat(pulse, 5, 0), fields.T, strict=True):
            h = np.tensordot(u, DRIVES, 1) + field[:, None, None] * Z / 2
            angle = np.hypot(np.hypot(*u), field)[:, None, None] / 200
            gates = (np.cos(angle) * np.eye(2) - 0.01j * np.sinc(angle / np.pi) * h) @ gates
        errors = 1 - abs(np.trace(X @ gates, axis1=1, axis2=2) / 2) ** 2
        predicted = float(added(X_GATE, noise, pulse=pulse))
        assert abs(errors.mean() - predicted) < 3 * errors.std() / np.sqrt(len(errors))
        means.append(errors.mean())
    assert means[1] < means[0] / 2


def test_the_optimum_has_gradients_beside_a_limit_on_the_states(fixed_grids):
    def solved(x, guess=None):
        noise = qp.Sensitivity(torch.tensor(V) + x * torch.tensor(A), 0.1 + x)
        problem = qp.Problem(
            qp.System(DRIFT, [A, B]),
            qp.StateTransfer([1, 0, 0], [0, 1, 0]),
            4.0,
            samples=6,
            costs=[noise, qp.Effort(0.01)],
            constraints=[qp.PopulationLimit([2], 0.1)],
        )
        return qp.solve(problem, guess, tol=1e-13)

    x, h = torch.zeros((), dtype=torch.float64, requires_grad=True), 1e-5
    solution = solved(x)
    assert float(solution.populations.detach()[:, 2].max()) == pytest.approx(0.1, abs=1e-8)
    ahead, behind = (solved(d, solution.detach()) for d in (h, -h))
    for name in "cost", "infidelity", "controls":
        (exact,) = torch.autograd.grad(getattr(solution, name).sum(), x, retain_graph=True)
        difference = (getattr(ahead, name) - getattr(behind, name)).sum() / (2 * h)
        assert float(exact) == pytest.approx(float(difference), rel=1e-3)


def test_a_checkpoint_tells_the_disturbance(tmp_path):
    first, second = (X_GATE.replace(costs=[qp.Sensitivity(each)]) for each in (Z, X))
    for iterations in 1, 2:
        qp.solve(first, max_iterations=iterations, checkpoint=tmp_path / "run.qpc")
    with pytest.raises(ValueError, match="the costs"):
        qp.solve(second, checkpoint=tmp_path / "run.qpc")


@pytest.mark.parametrize(
    "arguments, error, words",
    [
        ((V,), ValueError, "3 levels"),
        ((X + 1j * Y,), ValueError, "Hermitian"),
        ((lambda u: u,), ValueError, "square matrix"),
        ((lambda u: np.sin(u[0]) * X,), TypeError, "cannot trace"),
        ((Z, -1), ValueError, "weight"),
        ((Z, [1, 2]), ValueError, r"\(B, 1\)"),
        ((Z, 1, abs), TypeError, "together"),
        ((Z, 1, abs, [2, 1]), ValueError, "rising"),
        ((Z, 1, lambda w: 1 / w, [0, 1]), ValueError, "divides by zero"),
        ((Z, 1, lambda w: w, [-1, 1]), ValueError, "spectrum"),
        ((Z, 1, [1, 2, 3], [0, 1]), ValueError, "one value for each"),
    ],
)
def test_bad_noise_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        X_GATE.replace(costs=[qp.Sensitivity(*arguments)])


def test_open_systems_are_refused():
    problem = X_GATE.replace(system=qp.System(NONE, DRIVES, jumps=[0.1 * Z]))
    with pytest.raises(ValueError, match="closed system"):
        qp.filter_function(lambda t: 0, problem, Z, [0])


def test_noise_acts_during_a_lines_padding_and_a_free_duration():
    omega = np.linspace(0.1, 12, 300)
    noise = qp.Sensitivity(V, 1, lambda w: 1 / w, omega)
    plain = qp.Problem(qp.System(DRIFT, [A, B]), qp.Gate(X, [0, 1]), 1.0, samples=6)
    padded = plain.replace(line=qp.Line(qp.Lowpass(0.2), oversample=2, padding=(0, 9)))
    stretched = plain.replace(duration=qp.Free(1.0, 1, 9), costs=[noise])
    later = qp.solve(stretched.replace(duration=qp.Free(8.0, 1, 9)), PULSE, max_iterations=0)
    for problem, solution in (padded, qp.evaluate(padded, PULSE)), (stretched, later):
        played = plain.replace(duration=solution.delivered.duration, samples=6)
        density = qp.filter_function(solution.delivered, played, V, omega).numpy() / omega
        truth = (density[1:] + density[:-1]) @ np.diff(omega) / (8 * np.pi)
        found = added(problem.replace(costs=[]), noise, pulse=solution)
        assert float(found) == pytest.approx(truth, rel=1e-9)
