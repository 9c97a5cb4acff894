"""Scores of given pulses, and their derivatives."""

import numpy as np
import pytest
import torch
from gradient_cases import BOTH_ENGINES, LIMITED, SAMPLED, X, Y, Z, driven, qubit, reals, variable
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch.autograd import forward_ad

import torch_qpronto as qp

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning"),
    pytest.mark.filterwarnings("ignore::torch_qpronto.ReplayWarning"),
]
CASES = BOTH_ENGINES | SAMPLED | LIMITED
TARGET = np.array([0.6, 0.8j])


def pulses(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def hamiltonian(u):
    return (0.3 * Z + 0.1 * X + u[0] * X / 2 + u[1] * Y / 2).numpy()


def replay(controls, duration=3.0):
    state = np.array([1, 0j])
    for u in controls.tolist():
        state = expm(-1j * duration / len(controls) * hamiltonian(u)) @ state
    return 1 - abs(TARGET.conj() @ state) ** 2


def test_scores_match_a_replay_and_leave_the_pulses_alone():
    controls = pulses(3, 2, 12, 2)
    scored = qp.evaluate(qubit(duration=[2.0, 3.0]), controls)
    assert torch.equal(scored.controls, controls)
    assert (scored.status == qp.Status.EVALUATED).all() and not scored.iterations.any()
    for start, (problem, duration) in ((s, p) for s in range(3) for p in enumerate([2.0, 3.0])):
        u = controls[start, problem]
        effort = duration / 2 * (reals(0.05, 0.08) * u.square()).sum(1).mean()
        assert scored.infidelity[start, problem] == pytest.approx(replay(u, duration), abs=1e-12)
        assert scored.cost[start, problem] == pytest.approx(replay(u, duration) / 2 + effort)
    assert torch.equal(scored.best().cost, scored.cost.amin(0))


@pytest.mark.parametrize("kind", ["batch", "virtual Z", "jump rate", "ensemble weights", "slew"])
def test_a_solution_scores_what_it_reported(kind):
    problem = CASES[kind](reals(0)[0])
    solution = qp.solve(problem, starts=2, max_iterations=3)
    for given in (solution, solution.pulse, solution.controls.numpy(), solution.controls.tolist()):
        scored = qp.evaluate(problem, given)
        for name in ("cost", "infidelity", "states", "feasible", "times"):
            torch.testing.assert_close(getattr(scored, name), getattr(solution, name))


def test_a_smooth_pulse_matches_an_ode_solver():
    def pulse(t):
        return [np.sin(9 * t), 0.3 * t]

    ode = solve_ivp(
        lambda t, psi: -1j * hamiltonian(pulse(t)) @ psi,
        (0, 3),
        [1, 0j],
        "DOP853",
        rtol=1e-11,
        atol=1e-12,
    )
    scored = qp.evaluate(qubit(samples=None), pulse)
    assert scored.infidelity == pytest.approx(1 - abs(TARGET.conj() @ ode.y[:, -1]) ** 2, abs=1e-7)


@pytest.mark.parametrize("samples", [None, 12])
def test_constant_pieces_are_scored_as_they_are_on_any_problem(samples):
    controls = pulses(5, 2)
    scored = qp.evaluate(qubit(samples=samples), qp.Pulse(controls, 3.0))
    assert scored.infidelity == pytest.approx(replay(controls), abs=1e-12)


@pytest.mark.parametrize("duration", [2.0, 3.002])
def test_a_pulse_of_another_duration_is_scored_as_it_is(duration):
    controls = pulses(12, 2)
    scored = qp.evaluate(qubit(), qp.Pulse(controls, duration))
    assert scored.infidelity == pytest.approx(replay(controls, duration), abs=1e-12)
    assert scored.duration == duration


def test_the_shortest_pulse_scores_what_it_reported():
    problem = qubit(costs=[], constraints=[qp.Bounds(-2, 2)])
    found = qp.shortest(problem, 1e-8, starts=1, precision=0.1)
    assert found.duration < 2 and qp.evaluate(problem, found).infidelity < 1e-8


def test_starts_keep_their_own_durations():
    controls = pulses(2, 12, 2)
    for problem in qubit(), qubit(duration=qp.Free(3.0, 1.0, 4.0)):
        scored = qp.evaluate(problem, qp.Pulse(controls, [2.0, 2.5]))
        for again in scored, qp.evaluate(qubit(), scored):
            expected = [replay(controls[0], 2.0), replay(controls[1], 2.5)]
            assert again.has_starts and again.infidelity.tolist() == pytest.approx(expected)


def test_a_duration_that_is_in_doubt_is_refused():
    with pytest.raises(ValueError, match="grid='nodes'"):
        qp.evaluate(qubit(), qp.Pulse(pulses(13, 2), 3.25))
    for duration in [2.0, 3.0], variable(3.0):
        with pytest.raises(ValueError, match=r"pulse\.controls"):
            qp.evaluate(qubit(duration=duration), qp.Pulse(pulses(12, 2), 2.0))


def test_a_pulse_brings_its_free_constants(tmp_path):
    def coefficients(u, t, p):
        return [u[0], p["Δ, MHz"] - 1]

    free = {"Δ, MHz": qp.Free(0.2)}
    system = qp.System(0 * Z, [X / 2, Z / 2], coefficients=coefficients, inputs=1, parameters=free)
    limits = [qp.Bounds(0, 0.5)]
    problem = qp.Problem(system, qp.Gate(X), 7.0, samples=2, constraints=limits)
    solution = qp.solve(problem, infidelity=1e-8, starts=4).best("infidelity")
    solution.pulse.save(tmp_path / "pulse.csv")
    written = solution.pulse.export(tmp_path / "pulse.qasm", "openpulse")
    for pulse in solution.pulse, qp.Pulse.load(tmp_path / "pulse.csv"), written:
        assert qp.evaluate(problem, pulse).infidelity < 1e-8
    sweep = qp.Pulse(solution.controls, 7.0, variables={"Δ, MHz": [1.0, 0.2]})
    errors = qp.evaluate(problem.replace(duration=qp.PerProblem([7.0, 7.0])), sweep).infidelity
    assert errors[0] < 1e-8 and errors[1] > 0.5
    with pytest.raises(ValueError, match="variables="):
        qp.evaluate(problem, qp.Pulse(solution.controls, 7.0))
    with pytest.raises(ValueError, match="names 'Delta'"):
        qp.evaluate(problem, qp.Pulse(solution.controls, 7.0, variables={"Delta": 1.0}))


def free_gain(initial, **options):
    free = {"gain": qp.Free(initial, **options)}
    system = qp.System(
        0 * Z, [X, Y], coefficients=lambda u, t, p: p["gain"] * u, inputs=2, parameters=free
    )
    return qp.Problem(system, qp.Gate(X), 3.0, samples=12)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: free_gain(0.5), "gain"),
        (lambda: free_gain([0.5, 1.0], vector=True), "gain"),
        (lambda: qubit(duration=qp.Free(3.0, 1.0, 4.0)), "duration"),
    ],
)
def test_an_array_is_never_scored_at_an_initial_value_in_silence(build, name):
    problem, guess = build(), pulses(12, 2)
    with pytest.warns(UserWarning, match=f"'{name}' is Free.*initial value"):
        first = qp.evaluate(problem, guess)
    assert first.cost == qp.evaluate(problem, qp.Pulse(guess, 3.0, variables={})).cost
    solution = qp.solve(problem, guess, max_iterations=2)
    for score in (
        lambda given: qp.evaluate(problem.replace(costs=[qp.Effort(1)]), given),
        lambda given: qp.budget(problem, given),
        lambda given: qp.filter_function(given, problem, Z, [0.0]),
    ):
        score(solution.pulse)
        with pytest.warns(UserWarning, match=f"'{name}' is Free, and an array"):
            score(solution.controls.numpy().round(6))


def test_qutip_does_not_replay_a_line_that_the_solution_lacks():
    pytest.importorskip("qutip")
    with pytest.raises(ValueError, match=r"qp\.evaluate"):
        qp.evaluate(qubit(), pulses(12, 2)).to_qutip(qubit().replace(line=qp.Line(qp.Lowpass(1))))


def test_lengths_of_samples_make_no_batch_of_pulses():
    with pytest.raises(ValueError, match=r"samples=4.*runs of \[1, 2, 1\]"):
        qp.Pulse(pulses(3, 2), [0.25, 0.5, 0.25])
    assert qp.Pulse(pulses(1, 3, 2), [0.25, 0.5, 0.25]).batch_shape == (3,)
    with pytest.raises(ValueError, match="samples must be from 1 to"):
        qp.Pulse(pulses(3, 2), 1.0).resample(10**11)


@pytest.mark.parametrize("jumps", [[], [np.diag([0.1, 0.1], 1)]])
def test_final_states_and_leakage_are_those_after_the_padding(jumps):
    a = np.diag(np.sqrt([1, 2]), 1)
    system = qp.System(np.diag([0, 0.3, -1]), [a + a.T], jumps=jumps)
    plain = qp.Problem(system, qp.Gate(X, subspace=[0, 1]), 2.0, samples=4)
    line = qp.Line(qp.Lowpass(0.4), padding=(0, 1))
    padded = qp.evaluate(plain.replace(line=line), pulses(4, 1))
    replayed = qp.evaluate(plain, padded.delivered)
    assert torch.equal(replayed.final_states, replayed.states[-1])
    torch.testing.assert_close(padded.final_states, replayed.final_states)
    assert (padded.final_states - padded.states[-1]).abs().max() > 0.01
    assert padded.leakage.item() == pytest.approx(replayed.populations[-1, 2].mean().item())


def test_a_pulse_that_breaks_a_limit_is_scored_unclipped_and_is_not_feasible():
    controls = torch.zeros(3, 12, 2, dtype=torch.float64)
    controls[1, 5, 0], controls[2, 0, 0] = 2.0, 0.5
    scored = qp.evaluate(qubit(constraints=[qp.Bounds(-1, 1), qp.ZeroEnds()]), controls)
    assert scored.feasible.tolist() == [True, False, False]
    assert scored.infidelity.tolist() == pytest.approx([replay(u) for u in controls])


@pytest.mark.parametrize(
    ("kind", "samples"),
    [
        ("drift", None),
        ("duration", None),
        *((kind, 3) for kind in BOTH_ENGINES),
    ],
)
def test_first_derivatives_match_finite_differences(kind, samples):
    def scores(x, controls):
        scored = qp.evaluate(CASES[kind](x, samples=samples), controls)
        return scored.cost, scored.infidelity, scored.states[..., -1, :, :]

    inputs = variable(), pulses(samples or 7, 2).requires_grad_()
    assert torch.autograd.gradcheck(scores, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("kind", ["drift", "parameters", "jump rate", "virtual Z", "gate"])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_second_derivatives_match_finite_differences(kind, size):
    def scores(x, controls):
        scored = qp.evaluate(CASES[kind](x, samples=3), controls)
        return scored.cost, scored.infidelity

    inputs = variable(), (size * pulses(3, 2)).requires_grad_()
    assert torch.autograd.gradgradcheck(scores, inputs, atol=1e-6, rtol=1e-4, fast_mode=True)


def test_torch_func_differentiates_it_in_reverse_and_forward_mode_is_refused():
    def cost(x):
        return qp.evaluate(CASES["drift"](x), pulses(12, 2)).cost

    x = variable()
    torch.testing.assert_close(torch.func.grad(cost)(x), *torch.autograd.grad(cost(x), x))
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="Use backward"):
        cost(forward_ad.make_dual(*reals(0, 1)))


def test_a_function_of_time_passes_on_the_gradient_of_what_it_closes_over():
    def cost(height):
        return qp.evaluate(qubit(), lambda t: height * reals(np.sin(t), 0.2)).cost

    assert torch.autograd.gradcheck(cost, variable(0.7))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_network_in_low_precision_is_scored_in_double_precision(dtype):
    controls = pulses(12, 2).to(dtype).requires_grad_()
    with torch.autocast("cpu"):
        scored = qp.evaluate(qubit(), controls)
        scored.infidelity.backward()
    assert scored.infidelity.item() == pytest.approx(replay(controls), abs=1e-12)
    assert controls.grad.dtype == dtype and controls.grad.abs().sum() > 0
    assert qp.evaluate(qubit(), controls, dtype=torch.float32).cost.dtype == torch.float32


def test_a_pulse_that_turns_nan_does_not_reach_a_shared_tensor():
    x, controls = variable(), pulses(3, 12, 2)
    controls[1] = 60
    problem = qubit(driven(lambda u, t: (1 + x) * u * (50 - u[0]).sqrt()))
    scored, healthy = qp.evaluate(problem, controls), qp.evaluate(problem, controls[::2])
    assert scored.status[1] == qp.Status.NOT_FINITE
    slopes = [torch.autograd.grad(each.cost.nansum(), x) for each in (scored, healthy)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize(
    "controls",
    [pulses(11, 2), pulses(12, 3), pulses(12), pulses(2, 2, 12, 2), pulses(12, 2) / 0, None],
)
def test_bad_controls_are_refused_by_name(controls):
    with pytest.raises((ValueError, TypeError), match="controls"):
        qp.evaluate(qubit(), controls)
