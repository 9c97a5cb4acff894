"""The engine of large ensembles, against SciPy's exponentials and against the sampled engine."""

import pickle

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z
from scipy.linalg import expm

import torch_qpronto as qp
from torch_qpronto.engines.ensemble import choice, hessians, member
from torch_qpronto.engines.ensemble.engine import EnsembleEngine
from torch_qpronto.engines.ensemble.sweeps import Bloch, Rotations, SeriesSweeps, sweeps_for
from torch_qpronto.engines.interface import OPEN_LOOP
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.model.expansion import NOTHING, Expansion
from torch_qpronto.model.space import Space
from torch_qpronto.model.targets.tail import SmoothTail

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")

FLIP = qp.StateTransfer([1, 0], [0, 1])
OFFSETS = np.linspace(-1, 1, 90)[:, None, None]
LOWERING = np.diag([1, 2**0.5], 1)
EFFORT = [qp.Effort(0.02)]


@pytest.fixture(autouse=True)
def small_ones_count_as_large(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_STEPS", 0)
    monkeypatch.setattr(choice, "LEAST_SYSTEMS", 2)


def spins(combine="mean", weights=None, **options):
    drives = [(1 + 0.1 * np.sin(40 * OFFSETS)) * each for each in (X, Y)]
    return qp.Ensemble(qp.System(OFFSETS * Z, drives, **options), weights, combine=combine)


def qutrits():
    drift = OFFSETS * np.diag([0, 1, 2]) - np.diag([0, 0, 4])
    return qp.Ensemble(qp.System(drift, [LOWERING + LOWERING.T, 1j * (LOWERING - LOWERING.T)]))


def chirp(t):
    return [np.cos((t - 1.2) ** 2), np.sin((t - 1.2) ** 2)]


def band(system=None, target=FLIP, duration=2.5, **parts):
    return qp.Problem(system or spins(), target, duration, **{"samples": 12} | parts)


@pytest.mark.parametrize("angle", [0.05, 4.0])
@pytest.mark.parametrize(
    "kind, levels, mixed",
    [(Rotations, 2, False), (Bloch, 2, True), (SeriesSweeps, 3, False), (SeriesSweeps, 3, True)],
)
def test_sweeps_give_scipys_states_and_their_gradients(kind, levels, mixed, angle):
    random, space = np.random.default_rng(0), Space(levels, 2, mixed, not mixed)
    matrices = torch.tensor(random.normal(size=(19, 4, levels, levels, 2)) @ [1, 1j])
    exponents = space.generator(angle / 4 * (matrices + matrices.mH)[:, :3])
    if mixed:
        exponents[:, 0] += space.dissipator(0.1 * matrices[:, 3])
    exponents, states = (
        exponents.numpy(),
        space.rows(torch.eye(levels)[None, :, :2].cdouble()).numpy(),
    )
    sweeps, (pulse, change) = sweeps_for(exponents, states, space), random.normal(size=(2, 7, 2))
    for sample in pulse:
        states = states @ expm(np.tensordot([1, *sample], exponents, (0, 1)))
    final = sweeps.final(pulse)
    assert type(sweeps) is kind
    assert np.allclose(final, states.view(float).reshape(19, -1), rtol=0, atol=1e-12)

    slopes = random.normal(size=final.shape)
    moved = (sweeps.final(pulse + 1e-6 * change) - sweeps.final(pulse - 1e-6 * change)) / 2e-6
    for dtype, error in (np.float64, 1e-7), (np.float32, 1e-3):
        gradient = sweeps.gradient(pulse.astype(dtype), final, slopes)
        assert np.vdot(gradient, change) == pytest.approx(np.vdot(moved, slopes), rel=error)
    assert np.isnan(sweeps.final(np.r_[pulse, [[np.nan, 0]], pulse])).all()


PROBLEMS = {
    "limits": lambda: band(constraints=[qp.AmplitudeLimit(0.9), qp.ZeroEnds(), qp.SlewLimit(4.0)]),
    "energy": lambda: band(constraints=[qp.EnergyLimit(1.5)]),
    "weights": lambda: band(spins(weights=np.arange(90) % 3), costs=[qp.Smoothness(0.02)]),
    "worst": lambda: band(spins("worst"), constraints=[qp.AmplitudeLimit(1.0)]),
    "tail": lambda: band(spins(qp.Tail(0.3)), costs=EFFORT),
    "virtual z": lambda: band(target=qp.Gate(X, phase="virtual-z"), costs=EFFORT),
    "relaxation": lambda: band(spins(jumps=[0.1 * (X + 1j * Y), 0.1 * Z]), costs=EFFORT),
    "qutrits": lambda: band(qutrits(), qp.Gate(X, subspace=[0, 1]), costs=EFFORT),
    "phases": lambda: band(basis=qp.PhaseOnly(1.0), costs=[qp.Smoothness(0.002)]),
    "splines": lambda: band(basis=qp.Splines(5), constraints=[qp.Bounds(-1, 1)]),
    "line": lambda: band(
        line=qp.Line(qp.Lowpass(0.1), oversample=2, padding=(0.1, 0.2)), costs=EFFORT
    ),
    "duration": lambda: band(duration=qp.Free(2.5, 1, 4), costs=[*EFFORT, qp.Duration(0.01)]),
    "function": lambda: band(spins(coefficients=lambda u, t: u.tanh(), inputs=2), costs=EFFORT),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_its_minimum_is_one_to_the_sampled_engine(name, monkeypatch):
    problem = PROBLEMS[name]()
    assert choice.is_lean(problem)
    found = qp.solve(problem, chirp)
    monkeypatch.setattr(choice, "LEAST_SYSTEMS", 1000)
    scored, again = qp.evaluate(problem, found), qp.solve(problem, found)
    assert found.converged and found.feasible and found.iterations < 90
    assert abs(again.cost - found.cost) < 1e-7
    for figure in "cost", "infidelities", "final_states", "states":
        assert torch.allclose(getattr(found, figure), getattr(scored, figure), rtol=0, atol=1e-9)


@pytest.mark.parametrize("combine", ["mean", "worst"])
@pytest.mark.parametrize("phase", ["free", "virtual-z"])
@torch.inference_mode()
def test_with_all_systems_its_steps_are_the_sampled_engines(combine, phase, monkeypatch):
    monkeypatch.setattr(hessians, "FIRST_SYSTEMS", 90)
    monkeypatch.setattr(hessians, "LEFT_OVER", 1e-12)
    monkeypatch.setattr(member, "LEAST_PIVOT", 1e-12)
    instance = band(spins(combine), qp.Gate(X, phase=phase), costs=[qp.Effort(5.0)]).bind(12, False)
    pulse, steps = torch.tensor(np.array([[chirp(t / 5) for t in range(12)]])), []
    for engine in EnsembleEngine.of(instance, 1, 1), SampledEngine.of(instance, compiled=True):
        trajectory, extra = engine.rollout(pulse), NOTHING
        if combine == "worst":
            caps = instance.terminal.aggregate.caps
            extra = Expansion(aggregate=SmoothTail(caps, 0.01 + 0 * caps[:, :1], caps / 360))
        model, slight = engine.linearise(trajectory, extra), pulse.new_full((1,), 1e-9)
        both = model.quasi_newton(slight), model.newton(OPEN_LOOP).factorise(slight)
        assert all(factors.definite for factors in both)
        steps.append(torch.stack([factors.solve(model.gradient) for factors in both]))
    assert torch.allclose(*steps, rtol=0, atol=1e-6)


def test_it_leaves_a_saddle_that_a_symmetry_hides_from_the_gradient():
    def solved(most):
        limits = [qp.Bounds([-0.2, -most], [0.2, most])]
        problem = band(qp.Ensemble(qp.System(OFFSETS * Z, [X, Y])), constraints=limits)
        return qp.solve(problem, lambda t: [0.1, 0])

    saddle, found = solved(0), solved(0.2)
    assert found.converged and found.cost < saddle.cost - 1e-3


@pytest.mark.parametrize("parts", [{}, {"costs": EFFORT}, {"constraints": [qp.EnergyLimit(2.0)]}])
def test_it_leaves_a_zero_guess_that_has_no_gradient(parts):
    assert qp.solve(band(**parts), np.zeros((12, 2)), max_iterations=12).infidelity < 0.3


def test_a_member_ends_the_same_alone_in_a_batch_and_after_a_resume(tmp_path):
    problem = band(basis=qp.PhaseOnly(np.array([[0.9], [1.1]])), costs=[qp.Smoothness(0.002)])
    together = qp.solve(problem, starts=2)
    alone = qp.solve(problem.replace(basis=qp.PhaseOnly(1.1)), starts=range(1, 2))
    qp.solve(problem, starts=2, max_iterations=4, checkpoint=tmp_path / "run")
    resumed = qp.solve(problem, starts=2, checkpoint=tmp_path / "run")
    assert torch.allclose(alone.controls[0], together.controls[1, 1], atol=1e-7)
    assert resumed.iterations.equal(together.iterations)
    assert torch.allclose(resumed.controls, together.controls, atol=1e-7)
    assert pickle.loads(pickle.dumps(together[1, 1])).states.shape == (90, 13, 2, 1)


def test_a_member_that_is_not_finite_harms_no_other():
    root = spins(coefficients=lambda u, t: (u + 3).sqrt() - 3**0.5, inputs=2)
    found = qp.solve(
        band(root, costs=EFFORT), np.array([-4.0, 1])[:, None, None] * np.ones((12, 2))
    )
    assert found.status.tolist() == [qp.Status.NOT_FINITE, qp.Status.CONVERGED]


@pytest.mark.parametrize("offset, rate", [(3e4, 0.1), (1, 3e4)])
def test_one_fast_system_with_decay_is_scored_as_it_is_alone(offset, rate):
    def system(scale):
        return qp.System(scale * offset * Z, [X, Y], jumps=[(scale * rate) ** 0.5 * (X + 1j * Y)])

    scales = np.r_[1, np.full(40, 1e-5)][:, None, None]
    together, alone = (
        qp.evaluate(band(each), chirp) for each in (qp.Ensemble(system(scales)), system(1))
    )
    assert abs(together.infidelities[0] - alone.infidelity) < 1e-9


def test_single_precision_reaches_the_same_cost():
    problem = band(constraints=[qp.AmplitudeLimit(0.9)])
    single, double = (qp.solve(problem, chirp, dtype=each) for each in (torch.float32, None))
    assert single.converged and abs(single.cost - double.cost) < 1e-4


def test_scores_and_the_optimum_have_gradients():
    def figures(weight):
        problem = band(costs=[qp.Effort(weight), qp.Smoothness(0.01)], constraints=[qp.ZeroEnds()])
        return qp.solve(problem, chirp, tol=1e-12).infidelity, qp.evaluate(problem, chirp).cost

    weight = torch.tensor([0.02, 0.03], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(figures, weight, eps=1e-5, atol=1e-5, nondet_tol=1e-9)


def test_costs_of_the_states_and_amplitudes_of_each_system_keep_the_sampled_engine():
    own = qp.System(
        Z,
        [X],
        coefficients=lambda u, t, p: p["g"] * u,
        inputs=1,
        parameters={"g": OFFSETS[:, 0, 0]},
    )
    assert not choice.is_lean(band(qp.Ensemble(own)))
    assert not choice.is_lean(band(costs=[qp.Population([1], 0.1)]))
    assert not choice.is_lean(band(constraints=[qp.PopulationLimit([1], 0.9)]))
