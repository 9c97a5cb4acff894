"""Users' own classes of costs and limits."""

from dataclasses import dataclass
from typing import Any

import pytest
import torch
from solve_kinds import assert_same_result, problem

import torch_qpronto as qp
from torch_qpronto.model.constraints import Constraint, Limit
from torch_qpronto.model.costs import Cost
from torch_qpronto.model.expansion import Expansion

WEIGHT = 0.01 * 3.0 / 12  # of `qp.Effort(0.01)`, on the grid of `problem`
UNIT = torch.eye(2, dtype=torch.float64)


def effort(controls):
    return WEIGHT / 2 * controls.square().sum((1, 2))


@dataclass(frozen=True)
class Own(Cost):
    fields: Any
    total: Any = effort
    never_negative = True

    def bind(self, layout):
        return self

    def value(self, controls, states):
        return self.total(controls)

    def expand(self, controls, states):
        usual = {"control_gradient": WEIGHT * controls, "control": WEIGHT * UNIT}
        return Expansion(**usual | self.fields(controls))


def by_autograd(controls):
    with torch.enable_grad():
        tracked = controls.detach().requires_grad_()
        return {"control_gradient": torch.autograd.grad(effort(tracked).sum(), tracked)[0]}


RIGHT = {
    "autograd": by_autograd,
    "func": lambda u: {"control_gradient": torch.func.grad(lambda v: effort(v).sum())(u)},
    "broadcast": lambda u: {"state_gradient": torch.zeros(4), "state": torch.zeros(4, 4)},
}
WRONG = {
    "control_gradient": lambda u: u.sum(-1),
    "control": lambda u: torch.diag_embed(u).cdouble(),
    "state_gradient": lambda u: torch.zeros(len(u), 13, 2),
    "state": lambda u: torch.zeros(1, 1, 1, 3, 3),
    "link": lambda u: u,
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_cost_may_use_autograd_and_broadcast(name):
    solution = qp.solve(problem(costs=[Own(RIGHT[name])]), starts=3)
    assert solution.converged.all()
    torch.testing.assert_close(solution.cost, qp.solve(problem(), starts=3).cost, rtol=0, atol=1e-8)
    assert_same_result(solution[0], qp.solve(problem(costs=[Own(RIGHT[name])])))


@pytest.mark.parametrize("name", WRONG)
def test_a_derivative_of_the_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=f"Own.expand must return a real {name} that"):
        qp.solve(problem(costs=[Own(lambda u: {name: WRONG[name](u)})]), starts=3)


def test_a_cost_that_sums_over_the_members_is_refused():
    with pytest.raises(ValueError, match="one number for each of the 3 members"):
        qp.solve(problem(costs=[Own(by_autograd, lambda u: effort(u).sum())]), starts=3)


def test_a_limit_is_checked_too():
    class Sum(Constraint, Limit):
        def bind(self, layout):
            return self

        def values(self, controls, states):
            return controls.sum(-1) / 10 - 1

        def expand(self, controls, states, pulls, multipliers, weights):
            return Expansion(control_gradient=pulls / 10)

    with pytest.raises(ValueError, match=r"Sum\.expand must return a real control_gradient"):
        qp.solve(problem(constraints=[Sum()]), starts=3)
