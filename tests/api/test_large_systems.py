"""Whole solves on the matrix-free engine, against SciPy's replay and the dense engine."""

import pickle
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
from benchmarks.sparse import SparseCase, infidelity_and_gradient, replay
from dense_reference import Twin
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.driver import scoring
from torch_qpronto.engines.matrix_free import choice
from torch_qpronto.engines.matrix_free.routes import Route, StepSizes
from torch_qpronto.examples.operators import X, Y, Z, ket, lowering
from torch_qpronto.results.lazy import Pending

A = lowering(4)
KERR, DRIVES = -0.6 * A.T @ A.T @ A @ A, [A + A.T, 1j * (A.T - A)]
FLIP = qp.StateTransfer(ket(0, 4), ket(1, 4))
GUESS = 0.2 + 0.05 * np.sin(np.arange(24.0)).reshape(12, 2)


@contextmanager
def engine(matrix_free):
    with patch.multiple(choice, LEAST_DIMENSION=0, is_cheaper=lambda *_: matrix_free):
        yield


def on_both(call):
    for matrix_free in (True, False):
        with engine(matrix_free):
            yield call()


def transmon(target=FLIP, system=None, weight=0.05, costs=(), **more):
    system = system or qp.System(KERR, DRIVES)
    return qp.Problem(system, target, 5.0, samples=12, costs=[qp.Effort(weight), *costs], **more)


def detuned(**more):
    return qp.Ensemble(qp.System([KERR + d * A.T @ A for d in (-0.1, 0, 0.2)], DRIVES), **more)


PROBLEMS = {
    "limits": lambda: transmon(
        constraints=[qp.Bounds(-0.33, 0.33), qp.SlewLimit(0.5), qp.ZeroEnds()]
    ),
    "population": lambda: transmon(costs=[qp.Population([2, 3], 1.0), qp.Smoothness(0.01)]),
    "cap": lambda: transmon(constraints=[qp.PopulationLimit([2], 0.03)]),
    "decay": lambda: transmon(
        qp.Gate(X, [0, 1], "virtual-z"),
        qp.System(KERR, DRIVES, jumps=[0.05 * A]),
        constraints=[qp.PopulationLimit([2], 0.1)],
    ),
    "worst": lambda: transmon(system=detuned(combine="worst")),
    "own targets": lambda: transmon([FLIP, FLIP, qp.Expectation(ket(0, 4), -A.T @ A)], detuned()),
    "entangler": lambda: transmon(qp.PerfectEntangler()),
    "basis": lambda: transmon(costs=[qp.Population([2], 1.0)], basis=qp.Fourier(4)),
    "line": lambda: transmon(
        constraints=[qp.PopulationLimit([2], 0.06)], line=qp.Line(qp.Lowpass(0.3), oversample=2)
    ),
    "free duration": lambda: transmon(
        system=qp.System(KERR, DRIVES, jumps=[0.1 * A]), basis=qp.Splines(4)
    ).replace(duration=qp.Free(5.0, 3.0, 9.0)),
    "batch": lambda: transmon(system=detuned().system),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_engines_find_one_optimum(name):
    free, dense = on_both(lambda: qp.solve(PROBLEMS[name](), GUESS, tol=1e-11))
    assert free.converged.all()
    assert_close(free.cost, dense.cost, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["limits", "population"])
def test_conjugate_gradients_find_it_too(name):
    with patch.object(StepSizes, "route", lambda shape: Route.CONJUGATE_GRADIENTS):
        free, dense = on_both(lambda: qp.solve(PROBLEMS[name](), GUESS, tol=1e-11))
    assert free.converged
    assert_close(free.cost, dense.cost, rtol=1e-6, atol=0)


@pytest.mark.parametrize("route", [Route.FORWARD, Route.CONJUGATE_GRADIENTS])
def test_a_saddle_point_is_left(route):
    problem = qp.Problem(qp.System(Z, [X]), qp.StateTransfer([1, 0], [0, 1]), 5.0, samples=8)
    with engine(True), patch.object(StepSizes, "route", lambda shape: route):
        assert qp.solve(problem, np.zeros((8, 1)), infidelity=1e-12).reached


@pytest.mark.parametrize(
    ("example", "options"),
    [
        (lambda: qp.examples.spin_ring(spins=8), {}),
        (lambda: qp.examples.spin_ring(spins=7), {"dtype": torch.float32, "infidelity": 1e-4}),
        (lambda: qp.examples.cavity_cat(60, levels=24), {}),
    ],
)
def test_an_example_reaches_its_goal_in_scipy(example, options):
    example = example()
    with engine(True):
        solution = example.solve(**options)
    error = replay(SparseCase.of(example.problem), solution.controls.double().numpy())
    assert solution.reached and error == pytest.approx(float(solution.infidelity), abs=1e-10)


def test_a_sparse_observable_is_brought_to_its_ground_state():
    ring = qp.examples.spin_ring(spins=6)
    energy = scipy.sparse.csr_array(
        ring.problem.plant.drift + 0.5 * ring.problem.plant.operators[0]
    )
    problem = ring.problem.replace(target=qp.Expectation(np.full(64, 1 / 8), energy))
    with engine(True):
        cost = qp.solve(problem, ring.guess).cost
    assert float(cost) == pytest.approx(np.linalg.eigvalsh(energy.toarray())[0], abs=1e-7)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_gate_with_decay_scores_as_in_scipy(backend):
    problem = qp.examples.coupled_cnot().problem.replace(duration=0.5, samples=3)
    pulse = np.sin(np.arange(6.0)).reshape(3, 2)
    with engine(True):
        error = qp.evaluate(problem, pulse, backend=backend).infidelity
    assert float(error) == pytest.approx(replay(SparseCase.of(problem), pulse), abs=1e-12)


def test_the_baseline_and_evaluate_agree_on_the_gradient():
    problem = qp.examples.cavity_cat(5, levels=40).problem.replace(duration=0.1)
    pulse = torch.arange(20.0).double().sin().view(5, 4).mul(5).requires_grad_()
    with engine(True):
        qp.evaluate(problem, pulse).infidelity.backward()
    _, expected = infidelity_and_gradient(SparseCase.of(problem), pulse.detach().numpy())
    assert_close(pulse.grad.numpy(), expected, rtol=0, atol=1e-12)


def test_evaluate_has_second_derivatives_and_works_under_torch_func():
    twin = Twin("gate", "carried", (), kets=2, samples=2, duration=0.02)
    problem = twin.problem

    def cost(pulse):
        return qp.evaluate(problem, pulse).cost

    with engine(True):
        found = (
            torch.func.grad(cost)(twin.pulse),
            torch.autograd.functional.hvp(cost, *[twin.pulse] * 2),
        )
        assert_close(torch.func.jacrev(cost)(twin.pulse), found[0])
    hvp = torch.autograd.functional.hvp(twin.cost, twin.pulse, twin.pulse)
    assert_close(found, (torch.autograd.functional.jacobian(twin.cost, twin.pulse), hvp))


@pytest.mark.parametrize("decays", [False, True])
def test_gradients_of_the_optimum_are_the_dense_engines(decays):
    def gradients():
        theta = torch.tensor(
            [0.3, 1.0, 0.1, 3.0, 0.2, 0.3], dtype=torch.float64, requires_grad=True
        )
        detuning, gain, rate, duration, weight, limit = theta
        x, y, z, lower = map(torch.tensor, (X, Y, Z, lowering(2)))
        system = qp.System(detuning * z, [gain * x, y], jumps=[rate * lower] * decays)
        target = qp.StateTransfer([1, 0], [0.6, 0.8])
        limits = {"costs": [qp.Effort(weight)], "constraints": [qp.Bounds(-limit, limit)]}
        problem = qp.Problem(system, target, duration, samples=4, **limits)
        solution = qp.solve(problem, GUESS[:4], starts=2)
        figures = (
            solution.cost,
            solution.infidelity,
            solution.controls,
            solution.populations[..., 0, 0],
        )
        return [torch.autograd.grad(f.sum(), theta, retain_graph=True)[0] for f in figures]

    assert_close(*on_both(gradients), rtol=1e-5, atol=1e-7)


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("route", [Route.BACKWARD, Route.CONJUGATE_GRADIENTS])
def test_torch_takes_the_kernels_steps_whatever_the_default_device(device, route):
    problem = qp.examples.spin_ring(3, spins=5).problem.replace(duration=0.1)
    with engine(True), patch.object(StepSizes, "route", lambda shape: route):
        expected = qp.solve(problem, max_iterations=3)
        with torch.device("meta"):
            found = qp.solve(problem, max_iterations=3, backend="torch", device=device)
    assert_close(found.cost.cpu(), expected.cost, rtol=1e-4, atol=0)


def test_a_checkpoint_resumes_on_the_other_engine(tmp_path):
    problem, path = PROBLEMS["decay"](), tmp_path / "run.qpc"
    with engine(True):
        first = qp.solve(problem, GUESS, checkpoint=path, max_iterations=3)
    with engine(False):
        second = qp.solve(problem, GUESS, checkpoint=path, max_iterations=4)
    assert second.history.cost[:3].equal(first.history.cost) and second.iterations == 4


def test_too_few_substeps_are_raised():
    with engine(True):
        scored = qp.evaluate(Twin(controls="carried", samples=2).problem, 10 * GUESS[:2])
    assert scored.resolution["substeps"] > 1


def test_a_member_that_is_not_finite_leaves_the_others_alone():
    system = qp.System(KERR, DRIVES, coefficients=lambda u, t: u.sqrt(), inputs=2)
    with engine(True):
        solution = qp.solve(transmon(system=system), np.stack([-GUESS, GUESS]), max_iterations=2)
        alone = qp.solve(transmon(system=system), GUESS, max_iterations=2)
    assert solution.status[0] == qp.Status.NOT_FINITE
    assert_close(solution.controls[1], alone.controls)


def test_many_states_are_computed_when_they_are_asked_for(tmp_path):
    def solve():
        return qp.solve(transmon(system=detuned()), GUESS, starts=3, max_iterations=1)

    with engine(True):
        kept = solve()
        with patch.object(scoring, "LARGEST_KEPT", 0):
            lazy = solve()
    chosen = lazy.detach()[1:].best()
    assert all(isinstance(vars(each)["states"], Pending) for each in (lazy, chosen))
    assert chosen.states.equal(kept[1:].best().states)
    assert pickle.loads(pickle.dumps(lazy)).states.equal(kept.states)
    lazy.save(tmp_path / "lazy.qps")
    assert qp.load(tmp_path / "lazy.qps").states.equal(kept.states)


def test_states_are_not_made_up_after_a_function_has_changed():
    gain = [1.0]
    system = qp.System(KERR, DRIVES, coefficients=lambda u, t: gain[0] * u, inputs=2)
    with engine(True), patch.object(scoring, "LARGEST_KEPT", 0):
        solution = qp.evaluate(transmon(system=system), GUESS)
    gain[0] = 2.0
    with pytest.raises(RuntimeError, match="has changed"):
        solution.populations.sum()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"jumps": 1}, {}, r"needs about [\d.]+ [TP]B"),
        ({"samples": None}, {}, "pass samples=N"),
        ({}, {"regulator": "global"}, "the paper's regulators"),
    ],
)
def test_a_problem_that_cannot_fit_is_refused_with_its_size(changes, options, message):
    hop, start = scipy.sparse.eye(10**5, k=1), np.eye(1, 10**5)[0]
    system = qp.System(0 * hop, [hop + hop.T], jumps=[hop] * changes.get("jumps", 0))
    target = qp.StateTransfer(start, start[::-1])
    with pytest.raises(ValueError, match=message):
        qp.solve(qp.Problem(system, target, 1.0, samples=changes.get("samples", 10)), **options)


@pytest.mark.parametrize("part", [qp.Gate, qp.Density, qp.Sensitivity])
def test_a_sparse_matrix_too_large_to_make_dense_is_refused_with_its_size(part):
    with pytest.raises(ValueError, match=r"1,000,000 levels would take 16,000\.0 GB"):
        part(scipy.sparse.eye_array(10**6))


@pytest.mark.parametrize("angle", [1.0, 1000.0])
def test_steering_in_single_precision_ends_on_exact_figures(angle):
    """The drift turns a far level by `angle` in each sample, which blurs float32's states."""
    hop, levels = np.eye(24, k=1), np.append(np.arange(23.0) * np.arange(-1, 22) / 4, angle)
    system = qp.System(np.diag(levels), [hop + hop.T, 1j * (hop - hop.T)])
    problem = qp.Problem(system, qp.StateTransfer(*np.eye(24)[[0, 1]]), 12.0, samples=12)
    with engine(True):
        solution = qp.solve(problem, lambda t: [0.1, 0.0], infidelity=1e-11)
    with engine(False):
        replayed = qp.evaluate(problem, solution).infidelity
    assert solution.reached and abs(replayed - solution.infidelity) < 1e-12
