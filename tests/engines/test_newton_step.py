"""The Newton step is that of the cost after projection, as dense autograd finds it."""

from functools import cached_property
from unittest.mock import patch

import pytest
import torch
from dense_reference import Twin, channel
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.corrections import Corrections
from torch_qpronto.engines.interface import OPEN_LOOP
from torch_qpronto.engines.sampled import model as sampled_model
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.space import coordinates, density_matrices

EVERY_COST = ("effort", "matrix", "population", "user", "smoothness")
CASES = {
    "ket": Twin(),
    "no-running-cost": Twin(costs=(), inputs=3),
    "fixed-phase": Twin("fixed", costs=("matrix", "population"), inputs=1),
    "gate": Twin("gate", costs=("effort", "population"), kets=2, inputs=3),
    "long-samples": Twin("gate", kets=3, duration=60.0, degenerate=True),
    "bent": Twin("fixed", "bent", kets=2, duration=0.3),
    "bent-long": Twin("expectation", "bent", kets=2, inputs=3, duration=40.0),
    "bent-table": Twin(controls="bent", inputs=1, duration=9.0),
    "function": Twin("user", "function", ("user",), kets=2),
    "carried": Twin(controls="carried", inputs=3, samples=4, substeps=2),
    "carried-table": Twin("gate", "carried", ("user",), kets=2, inputs=1, samples=4),
    "smoothness": Twin(costs=("smoothness",)),
    "every-cost": Twin("gate", "bent", EVERY_COST, kets=2),
    "virtual-z": Twin("virtual-z", levels=5, kets=4, samples=5),
    "leaky": Twin("gate", costs=EVERY_COST, decay="drift", kets=2),
    "leaky-fixed": Twin("fixed", "function", decay="drift", duration=20.0),
    "jumps": Twin(costs=("effort", "population"), decay="jumps", levels=2),
    "jumps-gate": Twin("gate", "bent", EVERY_COST, "jumps", levels=2, kets=2, samples=5),
    "jumps-long": Twin("expectation", decay="jumps", levels=2, kets=2, inputs=3, duration=30.0),
    "jumps-user": Twin("user", "carried", ("smoothness",), "jumps", levels=2, samples=4),
    "density": Twin("density", costs=("population", "user"), levels=2),
    "ensemble": Twin("gate", costs=EVERY_COST, kets=2, systems=3, samples=5),
    "ensemble-function": Twin("user", "function", systems=2),
    "ensemble-table": Twin("fixed", inputs=1, systems=2),
    "ensemble-virtual-z": Twin("virtual-z", decay="drift", kets=2, systems=2),
    "ensemble-jumps": Twin("virtual-z", "linear", ("population",), "jumps", 2, 2, systems=2),
    "one-sample": Twin("gate", "bent", EVERY_COST, kets=2, samples=1),
    "two-samples": Twin(costs=EVERY_COST, decay="jumps", levels=2, samples=2),
    "one-level": Twin("fixed", costs=EVERY_COST, levels=1),
}


@torch.no_grad()
def linearised(twin, length, kind, compiled):
    engine = SampledEngine.of(twin.problem.bind(twin.samples, False), twin.substeps, compiled)
    model = engine.linearise(engine.rollout(twin.pulse[None]), Expansion())
    if kind == "none":
        return engine, model, OPEN_LOOP
    if kind == "optimal":
        return engine, model, model.optimal_feedback(torch.full((1,), 0.01).double())
    with patch.object(sampled_model, "tracking_length", lambda dynamics: length):
        tracking = Tracking.of(qp.Regulator(kind, 0.1), engine.instance)
        return engine, model, model.tracking_feedback(tracking)


class Projection:
    """u = u₀ + v − K (x − x₀ − δx(v)), where δx is linear in v.

    The paper's regulators apply K at the start of each block, and "optimal" to a whole open-loop
    trial. Only K comes from the package: any K gives a projection operator.
    """

    def __init__(self, twin, model, feedback):
        regulator = None if feedback is OPEN_LOOP else feedback
        self.twin, self.model, self.regulator = twin, model, regulator
        self.origin = twin.propagators(twin.pulse)
        if regulator is not None:
            self.response = jacobian(
                lambda u: torch.view_as_real(twin.propagators(u)), twin.pulse, vectorize=True
            )

    def __call__(self, step):
        twin, regulator = self.twin, self.regulator
        pulse = twin.pulse + step
        if isinstance(regulator, Corrections):
            totals = twin.propagators(pulse)
            errors = torch.stack([self._error(totals[n], step, n) for n in range(len(totals))])
            pulse = pulse + (self._answers @ errors.flatten()).view_as(pulse)
        elif regulator is not None and regulator.gains is not None:
            return self._with_feedback(step)
        return pulse, twin.propagators(pulse)

    @cached_property
    def _answers(self):
        """The correction for each error, as a matrix."""
        regulator, states = self.regulator, self.model.trajectory.states
        errors = as_native(
            torch.eye(as_real(states).numel()).double().view(-1, *as_real(states).shape), states
        )
        seen = (regulator.errors.observed(0 * states, error) for error in errors)
        steps = [regulator.quasi_newton.solve(regulator.errors.answer(e, None)[1]) for e in seen]
        return torch.stack(steps).flatten(1).T

    def _with_feedback(self, step):
        twin, totals, pulse = self.twin, [self.twin.start()], []
        for sample in range(twin.samples):
            block, within = divmod(sample, self.regulator.riccati.length)
            if within == 0:
                correction = self.regulator.gains[0, block] @ self._error(totals[-1], step, sample)
            pulse.append(
                twin.pulse[sample] + step[sample] - correction.view(-1, twin.inputs)[within]
            )
            totals.append(twin.step(pulse[-1], sample) @ totals[-1])
        return torch.stack(pulse), torch.stack(totals)

    def _error(self, total, step, node):
        linear = torch.view_as_complex((self.response[node] * step).sum((-1, -2)))
        change = total - self.origin[node] - linear
        initial = self.model.engine.instance.initial[0, 0]
        if self.twin.mixed:
            return coordinates(channel(change, density_matrices(initial))).flatten()
        return as_real(initial @ change.mT).flatten()


def dense_model(twin, projection):
    """The gradient and Hessian in the pulse, with any virtual-Z angles eliminated."""
    size, angles = twin.pulse.numel(), twin.best_angles(projection.origin[-1])

    def cost(point):
        return twin.cost(*projection(point[:size].view_as(twin.pulse)), point[size:])

    point = torch.cat([torch.zeros(size, dtype=torch.float64), angles])
    whole, u, theta = hessian(cost, point, vectorize=True), slice(size), slice(size, None)
    lowered = whole[u, theta] @ torch.linalg.solve(whole[theta, theta], whole[theta, u])
    return jacobian(cost, point)[u], whole[u, u] - lowered


def check_step(twin, length, kind, compiled, dense=None):
    _, model, regulator = linearised(twin, length, kind, compiled)
    gradient, matrix = dense or dense_model(twin, Projection(twin, model, regulator))
    metric = model.metric[0].repeat(twin.samples)
    spectrum = torch.linalg.eigvalsh(matrix / (metric[:, None] * metric).sqrt())
    margin = 1e-3 * spectrum.abs().max()
    damping = (margin - spectrum[:1]).clamp(min=0)
    with torch.no_grad():
        quadratic = model.newton(regulator)
        factors, too_little = quadratic.factorise(damping), -spectrum[:1] - margin
        step = factors.solve(model.gradient)
        assert factors.definite.all() and not quadratic.factorise(too_little).definite.any()
    expected = -torch.linalg.solve(matrix + torch.diag(damping * metric), gradient)
    assert_close(model.gradient.flatten(), gradient, rtol=0, atol=1e-11 * gradient.abs().max())
    assert_close(step.flatten(), expected, rtol=0, atol=1e-9 * expected.abs().max())
    return gradient, matrix


@pytest.mark.parametrize("name", CASES)
def test_step_without_a_regulator_is_the_same_on_both_backends(name):
    check_step(CASES[name], None, "none", False, check_step(CASES[name], None, "none", True))


REGULATORS = [(1, "phase-free"), (3, "global"), (None, "optimal"), (2, "global"), (2, "optimal")]


@pytest.mark.parametrize(("turn", "name"), list(enumerate(CASES)))
def test_step_with_a_regulator(turn, name):
    for length, kind in REGULATORS[turn % 2], REGULATORS[2 + turn % 3]:
        check_step(CASES[name], length and min(length, CASES[name].samples), kind, bool(turn % 4))


@pytest.mark.parametrize("name", list(CASES)[::3])
def test_projection_and_its_cost(name):
    twin = CASES[name]
    engine, model, regulator = linearised(twin, min(2, twin.samples), "global", True)
    step = 0.2 * twin.pulse.flip(0)[None] / max(1, twin.dt)
    with torch.no_grad():
        projected = regulator.project(engine, model.trajectory, step, model.response(step))
    pulse, propagators = Projection(twin, model, regulator)(step[0])
    assert_close(projected.controls[0], pulse, rtol=0, atol=1e-10)
    assert_close(projected.cost[0], twin.cost(pulse, propagators), rtol=1e-10, atol=1e-10)


def test_a_regulator_changes_the_hessian():
    twin = CASES["gate"]
    open_loop, closed_loop = (check_step(twin, 1, kind, True)[1] for kind in ("none", "global"))
    assert (open_loop - closed_loop).norm() > 0.01 * open_loop.norm()
