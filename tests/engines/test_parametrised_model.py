"""The reduced gradient and Hessian against dense autograd, for every kind of unknown."""

import pytest
import torch
from shaped_cases import CASES, guess

import torch_qpronto as qp
from torch_qpronto.driver.parametrised.grids import grids_for
from torch_qpronto.driver.starts import prepare_starts
from torch_qpronto.engines.interface import OPEN_LOOP
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options


def first_point(problem):
    options = Options.checked(problem, backend="torch")
    with torch.no_grad():
        grids = grids_for(problem, options)
        budget = Budget.checked(problem, options.dtype, options.device, None, None)
        state = prepare_starts(guess, None, grids, options, budget).state
        return grids.engine((int(state.intervals), bool(state.smooth))), state.controls


def model_and_truth(engine, point):
    """Of the cost plus Σ λc + ½ k δc² for the limits c."""
    limits, extra = engine.instance.limits, Expansion()
    with torch.no_grad():
        trajectory = engine.rollout(point)
        if limits is not None:
            start = limits.values(point, trajectory.states)
            pulls = 0.01 * (2 + torch.arange(start.shape[1]).sin().double())[None]
            extra = limits.expand(point, trajectory.states, pulls, pulls, 3 * pulls)
        model = engine.linearise(trajectory, extra)

    variables = point.clone().requires_grad_()
    trajectory = engine.rollout(variables)
    cost = trajectory.cost.sum()
    if limits is not None:
        change = limits.values(variables, trajectory.states) - start
        cost = cost + (pulls * change * (1 + 1.5 * change)).sum()
    (gradient,) = torch.autograd.grad(cost, variables, create_graph=True)
    directions = torch.randn(2, *point.shape, generator=torch.manual_seed(0), dtype=point.dtype)
    products = [
        torch.autograd.grad(gradient, variables, v, retain_graph=True)[0] for v in directions
    ]
    return model, gradient.detach(), directions[:, 0], torch.cat(products)


@pytest.mark.parametrize("name", CASES)
def test_the_newton_model_is_exact(name):
    engine, point = first_point(CASES[name]())
    model, gradient, directions, products = model_and_truth(engine, point)
    torch.testing.assert_close(model.gradient, gradient, atol=1e-11, rtol=1e-9)
    with torch.no_grad():
        ours = model.newton(OPEN_LOOP).matrix @ directions
    source = engine.problem.parametrisation
    if (idle := source.source.idle(source.split(directions.permute(2, 0, 1))[1])) is not None:
        ours[:, source.constants.count :, 0] -= model.metric * idle[0].flatten(1)
    torch.testing.assert_close(ours, products, atol=1e-10, rtol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "constant with decay",
        "duration with limits",
        "line",
        "line with costs",
        "uncertain line",
        "uncertain line with all else",
    ],
)
def test_many_samples_get_the_steps_of_the_dense_system(name, monkeypatch):
    engine, point = first_point(CASES[name]().replace(samples=70))
    model = model_and_truth(engine, point)[0]

    @torch.no_grad()
    def steps():
        newton, one = model.newton(OPEN_LOOP), torch.ones(1, dtype=torch.float64)
        factors = model.quasi_newton(1e-3 * one), newton.factorise(3 * one)
        assert all(each.definite for each in factors)
        return [each.solve(model.gradient) for each in factors], newton.factorise(
            -0.9 * one
        ).definite

    dense = steps()
    monkeypatch.setattr("torch_qpronto.engines.parametrised.chain.LARGEST_DENSE", 0)
    monkeypatch.setattr("torch_qpronto.engines.parametrised.model.LEAST_BANDED", 0)
    torch.testing.assert_close(steps(), dense, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["fourier", "shape", "constant with decay", "duration with a shape"]
)
def test_the_continuous_model_is_close_to_that_of_its_pulse(name):
    engine, point = first_point(CASES[name]().replace(samples=None))
    if engine.problem.parametrisation.source.count > 10:  # only smooth directions have a meaning
        engine, point = first_point(CASES[name]().replace(samples=None, basis=qp.Fourier(2)))
    model, gradient, directions, products = model_and_truth(engine, point)
    torch.testing.assert_close(model.gradient, gradient, atol=1e-8, rtol=1e-7)
    with torch.no_grad():
        ours = model.newton(OPEN_LOOP).matrix @ directions
    assert (ours - products).norm() < 1e-3 * products.norm()


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("uncertain line")])
def test_each_line_reaches_its_own_systems_final_state(name):
    engine, point = first_point(CASES[name]())
    model, _, directions, _ = model_and_truth(engine, point)
    with torch.no_grad():
        reach = model.inner.reach(model.chain, None)[0]
        moved = model.response(directions[:1])[:, -1]
    torch.testing.assert_close((reach @ directions[:1])[..., 0], moved)
