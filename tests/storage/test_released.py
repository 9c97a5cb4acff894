"""Pickles of every release still work."""

import pickle
from functools import partial

import pytest
import torch
from released_objects import later_problems, path_of, problems
from torch.testing import assert_close

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")
PICKLES = {version: pickle.loads(path_of(version).read_bytes()) for version in ("0.1.0", "0.2.0")}


@pytest.fixture(params=PICKLES)
def released(request):
    return lambda name: pickle.loads(PICKLES[request.param][name])


@pytest.mark.parametrize("name", problems())
@pytest.mark.usefixtures("fixed_grids")  # on which those releases scored
def test_a_pickled_problem_and_its_solution_mean_what_they_meant(released, name, tmp_path):
    problem, solution = released(name)
    assert_close(qp.evaluate(problem, solution).cost, solution.cost, rtol=0, atol=1e-7)
    fresh = qp.solve(problems()[name], max_iterations=3)
    for each in problem, problem.replace(), pickle.loads(pickle.dumps(problem)):
        assert_close(qp.solve(each, max_iterations=3).controls, fresh.controls)
    assert (qp.solve(problem, solution).cost < solution.cost + 1e-6).all()

    solution.save(tmp_path / "again.qps")
    assert_close(qp.load(tmp_path / "again.qps").best().controls, solution.best().controls)
    assert repr(problem) and repr(solution)


@pytest.mark.parametrize("name", later_problems())
def test_so_do_those_with_the_features_of_the_second_release(name):
    problem, solution = pickle.loads(PICKLES["0.2.0"][name])
    # The grid behind a line is now refined, unless it was given, as it is in a pickle.
    assert_close(qp.evaluate(problem, solution).cost, solution.cost, rtol=0.01, atol=1e-7)
    fresh = qp.solve(later_problems()[name], solution, max_iterations=1)
    assert_close(
        qp.solve(problem, solution, max_iterations=1).cost, fresh.cost, rtol=0.01, atol=1e-7
    )
    assert solution.states.isfinite().all() and repr(solution.pulse) and repr(problem)


def test_a_pickled_solution_is_plotted(released):
    assert released("limits")[1].plot().axes


def test_a_pickled_layer_solves_and_differentiates(released):
    layer, controls = released("layer")
    detuning = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    layer = partial(layer, guess=controls.detach())  # its seed meant other starts
    found = layer(detuning)
    assert_close(found.abs(), controls.abs(), rtol=0, atol=1e-4)  # u and −u are equally good
    ahead, behind = (layer(detuning.detach() + h).square().sum() for h in (1e-3, -1e-3))
    (gradient,) = torch.autograd.grad(found.square().sum(), detuning)
    assert_close(gradient, (ahead - behind) / 2e-3, rtol=1e-2, atol=0)


def test_other_pickles_work(released):
    pulse, value = released("pulse")
    assert pulse(1.3) == pytest.approx(value, abs=1e-14)
    assert pulse.resample(7).controls.shape == (7, 2)
    assert released("example").solve().converged
    record, integrator, status, warning, solve = released("small")
    assert record.best(record.cost) == float(record.cost)
    assert integrator == qp.Integrator() and status is qp.Status.STALLED
    assert isinstance(warning, qp.ReplayWarning) and solve is qp.solve


def test_the_documented_classes_to_extend_keep_their_paths():
    from torch_qpronto.model.constraints import Constraint, Limit
    from torch_qpronto.model.costs import Cost
    from torch_qpronto.model.expansion import Expansion

    assert issubclass(qp.Bounds, Constraint) and issubclass(qp.Effort, Cost)
    assert isinstance(Limit().expand(*[None] * 5), Expansion)
    assert all(map(callable, (qp.solve, qp.evaluate, qp.shortest)))
