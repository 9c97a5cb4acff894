"""The matrix-free engine's cost, gradient and steps are those of dense autograd, by every route."""

import functools
import math
from dataclasses import replace

import pytest
import torch
from dense_reference import Twin
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from torch_qpronto.engines.interface import OPEN_LOOP
from torch_qpronto.engines.matrix_free import damped
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.matrix_free.routes import Route, StepSizes
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.model.expansion import Expansion

EVERY_COST = ("effort", "matrix", "population", "user", "smoothness")
CASES = {
    "ket": Twin(costs=(), levels=9),
    "many-samples": Twin(costs=("smoothness",), levels=2, samples=48),
    "long-samples": Twin("fixed", kets=2, samples=1, duration=50.0),
    "expectation": Twin("expectation", "bent", kets=2, inputs=3, samples=3),
    "carried": Twin("gate", "carried", kets=2, samples=2, substeps=2),
    "virtual-z": Twin("virtual-z", kets=2, systems=2, samples=3),
    "leaky": Twin("gate", costs=EVERY_COST, decay="drift", kets=2, samples=3),
    "jumps": Twin("gate", "bent", ("population",), "jumps", kets=2, samples=3),
    "jumps-long": Twin("expectation", decay="jumps", levels=2, samples=2, duration=12.0),
    "density": Twin("density", systems=2, samples=3),
    "one-sample": Twin("user", costs=EVERY_COST, samples=1),
}
ENGINES = [
    *((name, "torch") for name in ("ket", "carried", "virtual-z", "leaky", "jumps")),
    *((name, "compiled") for name in CASES),
]


@torch.no_grad()
def linearised(twin, kind):
    bound = twin.problem.bind(twin.samples, False, twin.problem.batch(matrix_free=kind != "dense"))
    if kind == "dense":
        engine = SampledEngine.of(bound, twin.substeps)
    else:
        engine = MatrixFreeEngine.of(bound, twin.substeps, kind == "compiled")
    trajectory = engine.rollout(twin.pulse[None])
    return engine, trajectory, engine.linearise(trajectory, Expansion())


@functools.cache
def truth(name):
    """The cost, and its gradient and Hessian with any virtual-Z angles eliminated."""
    twin = CASES[name]
    size, angles = twin.pulse.numel(), twin.best_angles(twin.propagators(twin.pulse)[-1])

    def cost(point):
        return twin.cost(point[:size].view_as(twin.pulse), None, point[size:])

    point = torch.cat([twin.pulse.flatten(), angles])
    whole, u, theta = hessian(cost, point, vectorize=True), slice(size), slice(size, None)
    lowered = whole[u, theta] @ torch.linalg.solve(whole[theta, theta], whole[theta, u])
    return cost(point), jacobian(cost, point)[u], whole[u, u] - lowered


def close(found, expected, share):
    assert_close(found.flatten(), expected.flatten(), rtol=0, atol=share * expected.abs().max())


def each_route(monkeypatch, routes=Route):
    """Take each of `routes` in turn, wherever it applies."""
    monkeypatch.setattr(damped, "LOOSEST_SHARE", 1e-22)
    for route in routes:
        usable = route in (Route.PRODUCTS, Route.CONJUGATE_GRADIENTS)
        monkeypatch.setattr(
            StepSizes,
            "route",
            lambda s, r=route, u=usable: r if u or r in s.prices() else Route.PRODUCTS,
        )
        yield route


@pytest.mark.parametrize(("name", "kind"), ENGINES)
def test_newton_step(name, kind, monkeypatch):
    twin, (cost, gradient, matrix) = CASES[name], truth(name)
    _, trajectory, model = linearised(twin, kind)
    close(trajectory.cost, cost, 1e-11)
    close(model.gradient, gradient, 1e-10)

    metric = model.metric[0].repeat(twin.samples)
    spectrum = torch.linalg.eigvalsh(matrix / (metric[:, None] * metric).sqrt())
    margin = 1e-2 * spectrum.abs().max()
    damping = (margin - spectrum[:1]).clamp(min=0)
    expected = -torch.linalg.solve(matrix + torch.diag(damping * metric), gradient)
    monkeypatch.setattr(damped, "ROUGH_FROM", math.inf)
    quick = Route if kind == "compiled" else [Route.INWARD if twin.mixed else Route.BACKWARD]
    for _ in each_route(monkeypatch, quick):
        with torch.no_grad():
            quadratic = model.newton(OPEN_LOOP)
            factors, too_little = quadratic.factorise(damping), -spectrum[:1] - margin
            assert factors.definite.all() and not quadratic.factorise(too_little).definite.any()
            close(factors.solve(model.gradient), expected, 1e-7)


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_quasi_newton_steps_and_corrections_are_the_dense_engines(name, monkeypatch):
    def steps(kind):
        engine, origin, model = linearised(CASES[name], kind)
        model = replace(model, metric=torch.ones_like(model.metric))  # theirs differ a little
        damping = torch.full_like(origin.cost, 0.1)
        feedback = model.optimal_feedback(damping)
        step = feedback.quasi_newton.solve(model.gradient)
        correction = feedback.correction(origin, engine.rollout(origin.controls + step), None)
        return step, correction, model.newton(feedback).factorise(damping + 1e3).solve(step)

    expected = steps("dense")
    for _ in each_route(monkeypatch):
        for found, wanted in zip(steps("compiled"), expected, strict=True):
            close(found, wanted, 2e-3)  # the Jacobians are in single precision
