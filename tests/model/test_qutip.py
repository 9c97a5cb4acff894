"""QuTiP's models in, pulses out, and the structure that a Qobj carries."""

import pickle

import numpy as np
import pytest
import torch

import torch_qpronto as qp

qutip = pytest.importorskip("qutip")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*plain torch", "ignore:.*cython:UserWarning"
)

A, B = qutip.destroy(2) & qutip.qeye(3), qutip.qeye(2) & qutip.destroy(3)
H0, HA, HB = 0.3 * A.dag() * A + 0.2 * (A.dag() * B + B.dag() * A), A + A.dag(), B + B.dag()
START, GOAL = qutip.basis([2, 3], [0, 0]), qutip.rand_ket([2, 3], seed=0)
DURATION, TIMES = 2.0, np.linspace(0, 2, 9)
U = np.random.default_rng(0).normal(size=(5, 2))
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6}


def transfer(system, duration=DURATION, **options):
    options = {"samples": len(U), "substeps": 24} | options
    return qp.Problem(system, qp.StateTransfer(START, GOAL), duration, **options)


def replayed(hamiltonian, c_ops=()):
    final = qutip.mesolve(hamiltonian, START, [0, DURATION], list(c_ops), options=TIGHT).final_state
    return 1 - qutip.expect(GOAL.proj(), final)


def by_pieces(fixed, c_ops=()):
    """QuTiP's own reading of the fixed terms, under U."""
    state, edges = START, np.linspace(0, DURATION, len(U) + 1)
    for (a, b), *span in zip(U, edges, edges[1:], strict=False):
        hamiltonian = fixed + a * HA + b * HB
        state = qutip.mesolve(hamiltonian, state, span, list(c_ops), options=TIGHT).final_state
    return 1 - qutip.expect(GOAL.proj(), state)


def wave(t, w=3.0):
    return 0.4 * np.exp(1j * w * t) if t >= 0 else 0


def conjugate_wave(t, w=3.0):
    return np.conj(wave(t, w))


FIXED = {
    "constants": ([H0, 0.1 * HB, [HA, 0.2]], {}),
    "function": ([H0, [HB, lambda t: np.cos(2 * t)]], {}),
    "args": ([H0, [B, wave], [B.dag(), conjugate_wave]], {"args": {"w": 1.5}}),
    "array": ([H0, [HB, np.sin(TIMES)]], {"tlist": TIMES}),
    "string": ([[HB, "sin(t)"], H0], {}),
}


@pytest.mark.parametrize("kind", FIXED)
def test_fixed_terms_mean_what_they_mean_to_qutip_and_replay_there(kind):
    terms, options = FIXED[kind]
    fixed = qutip.QobjEvo(terms, **options)
    listed = qp.System.from_qutip([*terms, [HA, None]], controls=[HB], **options)
    expected = by_pieces(fixed)
    for system in (listed, qp.System.from_qutip(fixed, controls=[HA, HB])):
        solution = qp.evaluate(transfer(system), U)
        assert solution.infidelity.item() == pytest.approx(expected, abs=1e-8)
    assert replayed(solution.to_qutip(transfer(system))) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("samples", [10, None])
def test_a_driven_model_is_solved_and_survives_pickling(samples):
    sx, sz, up, down = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), qutip.basis(2, 1)
    hamiltonian = [0.5 * sz, [sx, None], [qutip.sigmap(), wave], [qutip.sigmam(), conjugate_wave]]
    system = pickle.loads(pickle.dumps(qp.System.from_qutip(hamiltonian)))
    pieces = {"samples": samples, "substeps": 16} if samples else {}
    problem = qp.Problem(system, qp.StateTransfer(up, down), 3.0, **pieces)
    solution = qp.solve(problem, infidelity=1e-7)
    final = qutip.sesolve(solution.to_qutip(problem), up, [0, 3], options=TIGHT).final_state
    assert solution.reached
    assert 1 - abs(down.overlap(final)) ** 2 == pytest.approx(solution.infidelity.item(), abs=1e-8)


def test_the_gradient_in_the_duration_follows_a_fixed_drive():
    system = qp.System.from_qutip(FIXED["function"][0], controls=[HA, HB])
    duration = torch.tensor(DURATION, dtype=torch.float64, requires_grad=True)
    qp.evaluate(transfer(system, duration), U).infidelity.backward()
    late, early = qp.evaluate(transfer(system, [2.0001, 1.9999]), U).infidelity
    assert duration.grad.item() == pytest.approx(float(late - early) / 2e-4, rel=1e-6)


def test_a_free_duration_beside_a_fixed_drive_ends_at_a_minimum():
    system = qp.System.from_qutip(FIXED["function"][0], controls=[HA, HB])
    problem = transfer(system, qp.Free(2.0, 0.5, 6.0), costs=[qp.Effort(0.3), qp.Duration(0.05)])
    with pytest.warns(qp.FarFromTargetWarning):  # the costs are high, so that the minimum is strict
        solution = qp.solve(problem, U / 4)
    durations = solution.duration + torch.tensor([-1e-3, 1e-3])
    nearby = qp.evaluate(
        problem.replace(duration=durations, costs=[qp.Effort(0.3)]), solution.controls
    )
    assert solution.converged and 0.6 < solution.duration < 5.9
    assert (nearby.cost + 0.05 * durations > solution.cost).all()


@pytest.mark.parametrize("form", ["c_ops", "liouvillian", "dissipators"])
def test_decay_in_any_form(form):
    c_ops = [0.3 * A, 0.2 * B.dag() * B + 0.1j * B]
    given = {
        "c_ops": (H0, c_ops, [HA, HB]),
        "liouvillian": (qutip.liouvillian(H0, c_ops), (), [qutip.liouvillian(HA), HB]),
        "dissipators": (H0, [qutip.lindblad_dissipator(c_ops[1]), c_ops[0]], [HA, HB]),
    }
    problem = transfer(qp.System.from_qutip(*given[form]), substeps=1)
    solution, expected = qp.evaluate(problem, U), by_pieces(H0, c_ops)
    assert solution.infidelity.item() == pytest.approx(expected, abs=1e-9)
    if form == "c_ops":
        assert replayed(solution.to_qutip(problem), c_ops) == pytest.approx(expected, abs=1e-7)


def test_a_systems_own_functions_replay():
    h0, ha, hb = (torch.from_numpy(each.full()) for each in (H0, HA, HB))
    options = {"inputs": 2, "parameters": {"gain": 0.7}}
    systems = [
        qp.System(H0, [HA, HB], coefficients=lambda u, t, p: p["gain"] * (u * t).sin(), **options),
        qp.System.from_function(lambda u, t, p: h0 + p["gain"] * u[0] * ha + u[1] * hb, **options),
    ]
    for problem in map(transfer, systems):
        solution = qp.evaluate(problem, U)
        assert replayed(solution.to_qutip(problem)) == pytest.approx(
            solution.infidelity.item(), abs=1e-7
        )


@pytest.mark.parametrize("kind", ["fixed drive", "smooth pulse", "function"])
def test_what_depends_on_time_replays_with_decay(kind):
    c_ops, (h0, ha, hb) = [0.3 * A], (torch.from_numpy(each.full()) for each in (H0, HA, HB))
    if kind == "function":
        system = qp.System.from_function(
            lambda u, t, p: h0 + u[0] * ha + t * u[1] * hb, inputs=2, parameters={}, jumps=c_ops
        )
    else:
        fixed = [[HB, lambda t: np.cos(t)]] if kind == "fixed drive" else []
        system = qp.System.from_qutip([H0, *fixed], c_ops, [HA, HB])
    problem = transfer(system)
    if kind == "smooth pulse":
        problem = qp.Problem(system, problem.target, DURATION)
    solution = qp.evaluate(problem, (lambda t: [t, 1 - t]) if kind == "smooth pulse" else U)
    hamiltonian = solution.to_qutip(problem)
    assert replayed(hamiltonian, c_ops) == pytest.approx(solution.infidelity.item(), abs=1e-6)


def test_a_large_sparse_model_stays_sparse():
    a = qutip.destroy(40)
    system = qp.System.from_qutip([a.dag() * a, [a + a.dag(), None]])
    problem = qp.Problem(system, qp.StateTransfer(*np.eye(40)[:2]), 1.0, samples=2)
    hamiltonian = qp.evaluate(problem, [[0.5], [0.25]]).to_qutip(problem)(0.75)
    assert hamiltonian == a.dag() * a + 0.25 * (a + a.dag())
    assert isinstance(hamiltonian.data, qutip.data.CSR)


SWAPPED = HA.permute([1, 0])
DECAY = qutip.liouvillian(H0, [A])
DRIVEN = qutip.QobjEvo([H0, [HB, lambda t: np.cos(t)]])
FEEDBACK = {"mean": qutip.MESolver.ExpectFeedback(HA)}


def fed(t, mean):
    return mean


REFUSED = [
    (lambda: qp.System(H0, [SWAPPED]), r"dims \[2, 3\] and \[3, 2\]"),
    (lambda: qp.System(H0, [HA], jumps=[SWAPPED]), "dims"),
    (lambda: qp.System.from_qutip([H0, [SWAPPED, None]]), "dims"),
    (lambda: transfer(qp.System(SWAPPED, [SWAPPED])), "dims"),
    (lambda: qp.Ensemble([qp.System(H0, [HA]), qp.System(SWAPPED, [SWAPPED])]), "dims"),
    (lambda: qp.Problem(qp.System(H0, [HA]), qp.Expectation(START.full(), SWAPPED), 1), "dims"),
    (lambda: qp.System(DECAY, [HA]), "Liouvillian.*jumps=.*from_qutip"),
    (lambda: qp.System([H0, [HB, wave]], [HA]), "from_qutip"),
    (lambda: qp.System(qutip.QobjEvo([H0, [HB, wave]]), [HA]), "from_qutip"),
    (lambda: qp.System.from_qutip(H0), "no input"),
    (lambda: qp.System.from_qutip([[B, wave]], controls=HA), "Hermitian.*op.dag"),
    (lambda: qp.System.from_qutip([[HB, TIMES]], controls=HA), "tlist"),
    (lambda: qp.System.from_qutip(H0, [[A, None]], HA), r"jumps=\[\(L, lambda"),
    (lambda: qp.System(H0, [HA], jumps=[[A, wave]]), "from_qutip.*tuple"),
    (lambda: qp.System([H0, HB], [HA]), "add up.*from_qutip"),
    (lambda: qp.System(1j * DECAY, [HA], hermitian=False), "Liouvillian.*full"),
    (lambda: qp.System(H0, [HA], jumps=[qutip.lindblad_dissipator(A)]), "superoperator"),
    (lambda: qp.Gate(qutip.to_super(qutip.sigmax())), "to_kraus"),
    (lambda: qp.StateTransfer(qutip.operator_to_vector(START.proj()), GOAL), "vector_to_operator"),
    (lambda: qp.System.from_qutip(qutip.liouvillian(DRIVEN), controls=HA), "QobjEvo itself"),
    (lambda: qp.System.from_qutip([HB, fed], controls=HA, args=FEEDBACK), "feedback"),
    (
        lambda: qp.System.from_qutip(qutip.QobjEvo([HB, fed], args=FEEDBACK), controls=HA),
        "feedback",
    ),
    (lambda: qp.System.from_qutip(H0, controls=DECAY), "multiplies a dissipator"),
    (lambda: qp.System.from_qutip(-DECAY, controls=HA), "no Lindblad generator"),
    (lambda: qp.System.from_qutip(H0.full(), controls=HA), "qutip.Qobj"),
    (lambda: qp.System.from_qutip(H0, controls=qutip.sigmax()), "shapes"),
    (lambda: qp.System.from_qutip(H0, controls=HA, args={"w": 1}), "Drop args"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_refusals_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_coarser_dims_and_a_gate_on_a_subspace_are_no_conflict():
    three = qutip.sigmax() & qutip.sigmaz() & qutip.sigmaz()
    coarse, flat = qutip.Qobj(three.full(), [[4, 2]] * 2), qutip.Qobj(three.full())
    gate = qp.Gate(qutip.gates.cnot(), subspace=[0, 1, 2, 3])
    problem = qp.Problem(qp.System(coarse, [three, flat]), gate, 1.0, samples=len(U))
    assert qp.evaluate(problem, U).to_qutip(problem).dims == three.dims


def test_small_operators_with_large_coefficients_stay():
    terms = [H0, [1e-9 * HB, lambda t: 1e9 * np.cos(t)]]
    scored = qp.evaluate(transfer(qp.System.from_qutip(terms, controls=[HA, HB])), U)
    expected = by_pieces(qutip.QobjEvo([H0, [HB, lambda t: np.cos(t)]]))
    assert scored.infidelity.item() == pytest.approx(expected, abs=1e-8)


def test_the_clock_starts_where_tlist_does():
    times = TIMES - 0.5
    terms, c_op = [H0, [HB, np.sin(times)], [HA, lambda t: t]], [A, lambda t: np.cos(t)]
    system = qp.System.from_qutip(terms, [c_op], [HA, HB], tlist=times)
    final = qutip.mesolve(terms, START, times, [c_op], options=TIGHT).final_state
    scored = qp.evaluate(transfer(system), 0 * U)
    assert scored.infidelity.item() == pytest.approx(1 - qutip.expect(GOAL.proj(), final), abs=1e-7)


@pytest.mark.parametrize("form", ["pair", "sum", "superoperator"])
def test_collapse_operators_may_depend_on_time(form):
    c_op = {
        "pair": [A, wave],
        "sum": qutip.QobjEvo([0.2 * B, [A, wave], [A.dag() * B, lambda t: 0.3 * t]]),
        "superoperator": qutip.lindblad_dissipator(qutip.QobjEvo([A, lambda t: t])),
    }[form]
    scored = qp.evaluate(transfer(qp.System.from_qutip(H0, [0.1 * B, c_op], [HA, HB])), U)
    assert scored.infidelity.item() == pytest.approx(by_pieces(H0, [0.1 * B, c_op]), abs=1e-8)


def test_only_one_pulse_and_one_system_replay():
    problem = transfer(qp.System(H0, [HA, HB]), substeps=1)
    several = problem.replace(system=qp.Ensemble([problem.system] * 2))
    with pytest.raises(ValueError, match=r"solution.best\(\)"):
        qp.evaluate(problem, np.stack([U, U])).to_qutip(problem)
    with pytest.raises(ValueError, match=r"problem.replace\(system="):
        qp.evaluate(several, U).to_qutip(several)
