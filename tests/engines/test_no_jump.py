"""With weak decay, kets between jumps precondition the step. They never change what is solved."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from dense_reference import Twin
from torch.autograd.functional import hessian
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.interface import OPEN_LOOP
from torch_qpronto.engines.matrix_free import choice, no_jump, routes
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.matrix_free.hessian import SweptHessian
from torch_qpronto.model.expansion import Expansion


def decaying(share, *arguments, **named):
    twin = Twin(*arguments, decay="jumps", **named)
    twin.jumps = share * twin.jumps
    return twin


@torch.no_grad()
def linearised(problem, pulse, compiled=True):
    bound = problem.bind(problem.samples, False, problem.batch(matrix_free=True))
    engine = MatrixFreeEngine.of(bound, problem.substeps, compiled)
    return engine.linearise(engine.rollout(pulse[None]), Expansion())


@pytest.fixture
def work(monkeypatch):
    """The matrices and the products that are made with density matrices."""
    counts = {"factoriser": 0, "product": 0}

    def counting(name, method):
        def counted(self, *arguments):
            counts[name] += self.flow.generator.space.mixed
            return method(self, *arguments)

        return counted

    for name in counts:
        monkeypatch.setattr(SweptHessian, name, counting(name, getattr(SweptHessian, name)))
    return counts


@pytest.mark.parametrize(
    "twin",
    [
        decaying(1e-3, samples=3),
        decaying(1e-3, "gate", "carried", kets=3, samples=2, substeps=2),
        decaying(1e-3, "virtual-z", "bent", kets=2, systems=2, samples=3),
        decaying(1e-3, "expectation", costs=("smoothness",), samples=3),
    ],
    ids=["ket", "gate", "virtual-z", "expectation"],
)
@torch.no_grad()
def test_the_kets_hessians_are_exact_as_decay_vanishes(twin):
    assert_kets_agree(linearised(twin.problem, twin.pulse))


@torch.no_grad()
def test_torch_propagates_the_kets_too():
    twin = decaying(1e-3, "gate", kets=2, samples=2)
    assert_kets_agree(linearised(twin.problem, twin.pulse, compiled=False))


@torch.no_grad()
def test_the_kets_hessians_include_the_ties_of_a_worst_case(monkeypatch):
    twin = decaying(1e-3, "gate", kets=2, systems=3, samples=3)
    problem = twin.problem.replace(system=qp.Ensemble(twin.problem.plant, combine="worst"))
    models, linearise = [], MatrixFreeEngine.linearise
    monkeypatch.setattr(choice, "LEAST_DIMENSION", 0)
    monkeypatch.setattr(choice, "is_cheaper", lambda *_: True)
    monkeypatch.setattr(
        MatrixFreeEngine, "linearise", lambda *a: models.append(linearise(*a[:3])) or models[-1]
    )
    qp.solve(problem, twin.pulse, max_iterations=1)
    assert models[0].terminal.convex.terms
    assert_kets_agree(models[0])


def assert_kets_agree(model):
    steps = torch.eye(model.gradient.numel()).to(model.gradient).view(-1, *model.gradient.shape[1:])
    for quadratic in (model.convex(), model.newton(OPEN_LOOP)):
        (own,) = quadratic.chosen()
        assert own.kets.stands_for(own.parts.costs)
        found = own.kets.hessian(own.parts.costs, own.parts.dynamics, 1e-12).product(steps, 1e-12)
        expected = own.product(steps)
        assert_close(found, expected, rtol=0, atol=1e-4 * expected.abs().max())


@pytest.mark.parametrize(
    ("share", "misfit", "matrices", "products"),
    [(0.15, None, 0, range(1, 4)), (1.0, None, 1, [0]), (1.0, math.inf, 1, [3])],
    ids=["weak", "strong", "badly-guided"],
)
def test_newton_step(share, misfit, matrices, products, work, monkeypatch):
    twin = decaying(share, "gate", costs=(), levels=4, kets=3, samples=8, duration=4.0)
    matrix = hessian(
        lambda u: twin.cost(u.view_as(twin.pulse)), twin.pulse.flatten(), vectorize=True
    )
    model = linearised(twin.problem, twin.pulse)
    gradient, metric = model.gradient.flatten(), model.metric[0].repeat(twin.samples)
    damping = -1.2 * torch.linalg.eigvalsh(matrix / (metric[:, None] * metric).sqrt())[:1]
    matrix = matrix + torch.diag(damping * metric)
    monkeypatch.setattr(routes, "GUIDED_PRODUCTS", 1)
    monkeypatch.setattr(routes.StepSizes, "products_worth_trying", 2 if misfit else 8)
    if misfit:
        monkeypatch.setattr(no_jump, "LARGEST_MISFIT", misfit)

    with torch.no_grad():
        quadratic = model.newton(OPEN_LOOP)
        assert not quadratic.factorise(damping / 2).definite
        step = quadratic.factorise(damping).solve(model.gradient).flatten()
    best = gradient @ torch.linalg.solve(matrix, gradient) / 2
    assert -(gradient @ step + step @ matrix @ step / 2) > 0.98 * best
    assert work["factoriser"] == matrices and work["product"] in products


@torch.no_grad()
def test_kets_precondition_a_step_whose_own_matrix_would_not_fit(work, monkeypatch):
    twin = decaying(0.1, "gate", costs=(), levels=5, kets=3, samples=30, duration=6.0)

    def step():
        model, work["product"] = linearised(twin.problem, twin.pulse), 0
        return model.quasi_newton(torch.tensor([1e-4])).solve(model.gradient), work["product"]

    expected, _ = step()
    monkeypatch.setattr(routes, "MOST_ENTRIES", 12_000)  # the kets' matrix still fits
    found, guided = step()
    assert_close(found, expected, rtol=0, atol=0.02 * expected.abs().max())
    monkeypatch.setattr(no_jump, "LARGEST_MISFIT", 0)
    assert 0 < 4 * guided < step()[1]


@pytest.mark.parametrize(
    "twin",
    [
        decaying(1e-3, "density"),
        decaying(1e-3, "user"),
        decaying(1e-3, "expectation", kets=2),
        decaying(1e-3, costs=("population",)),
    ],
    ids=["mixed-start", "dense-cost", "no-coherences", "cost-on-the-way"],
)
def test_kets_do_not_stand_for_everything(twin):
    (own,) = linearised(twin.problem, twin.pulse).convex().chosen()
    assert not own.kets.stands_for(own.parts.costs)


def test_a_gate_reaches_the_dense_engines_minimum_with_matrices_only_at_the_end(work, monkeypatch):
    a = np.diag(np.sqrt([1, 2, 3]), 1)
    rates = np.array([0.02, 0.04])[:, None, None]
    system = qp.System(-a.T @ a.T @ a @ a, [a + a.T, 1j * (a.T - a)], jumps=[rates * a])
    target, limits = (
        qp.Gate(np.eye(3)[[1, 2, 0]], subspace=range(3)),
        [qp.Bounds(-1, 1), qp.ZeroEnds()],
    )
    problem = qp.Problem(
        system, target, 6.0, samples=80, costs=[qp.Effort(1e-2)], constraints=limits
    )
    dense = qp.solve(problem)
    monkeypatch.setattr(choice, "LEAST_DIMENSION", 0)
    monkeypatch.setattr(choice, "is_cheaper", lambda *_: True)
    monkeypatch.setattr(routes.StepSizes, "products_worth_trying", 12)
    early = qp.solve(problem, 0.9 * dense.controls, max_iterations=3)
    assert early.history.newton.any() and work["factoriser"] == 0 < work["product"] < 30
    free = qp.solve(problem, early.controls)
    assert (free.status == qp.Status.CONVERGED).all() and work["factoriser"] > 0  # for the proof
    assert_close(free.cost, dense.cost, rtol=0, atol=1e-7)


def kerr(levels, rate, samples, **more):
    a, level = np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(levels)
    system = qp.System(-0.3 * a.T @ a.T @ a @ a, [a + a.T, 1j * (a.T - a)], jumps=[rate * a])
    target = qp.StateTransfer(level[0], (level[0] + level[4]) / math.sqrt(2))
    return qp.Problem(system, target, 6.0, samples=samples, **more)


@pytest.fixture
def always_guided(monkeypatch):
    monkeypatch.setattr(choice, "is_cheaper", lambda *_: True)
    monkeypatch.setattr(routes, "GUIDED_PRODUCTS", -math.inf)
    monkeypatch.setattr(routes.StepSizes, "products_worth_trying", 20)


def test_negative_curvature_that_only_the_kets_have_does_not_damp_the_step(always_guided, work):
    problem = kerr(7, 0.12, 40, costs=[qp.Effort(1e-3)])
    near = 1.003 * qp.solve(problem).controls
    model, damping = linearised(problem, near), torch.tensor([3e-5], dtype=torch.float64)
    work["factoriser"] = 0
    with torch.no_grad():
        quadratic = model.newton(model.optimal_feedback(damping))
        assert quadratic.factorise(damping).definite and work["factoriser"] == 0
        (own,) = quadratic.chosen()
        kets = own.kets.hessian(own.parts.costs, own.parts.dynamics, 1e-12)
        true, kets = (
            each.factoriser(routes.Route.FORWARD, 1e-12)(damping * model.metric)
            for each in (own.parts.dynamics.added_to(own.parts.costs, 1e-12), kets)
        )
    assert true.definite and not kets.definite


def test_the_true_matrix_proves_a_minimum_in_single_precision_too(always_guided, work):
    solution = qp.solve(kerr(5, 0.05, 20, costs=[qp.Effort(1e-2)]), dtype=torch.float32)
    assert solution.converged and work["product"] > 0 and work["factoriser"] > 0


@pytest.mark.parametrize("samples", [100, 240, 500, 1200])
def test_kets_guide_a_large_gate_however_many_samples_it_has(samples):
    shape = choice.Sizes.of(qp.examples.coupled_cnot(samples).problem).shape
    assert shape.guide() and shape.for_newton(unitary=False).guide()


def test_kets_do_not_guide_where_their_matrix_costs_much_of_the_true_one():
    shape = choice.Sizes.of(kerr(6, 0.03, 200)).shape
    assert not replace(shape.for_newton(unitary=False), may_go_inward=True).guide()
