"""One batched target for the systems of an ensemble, against a list of them."""

import pickle

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z
from scipy.stats import unitary_group

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")

OFFSETS = np.array([0.1, 0.5, -1])
PULSE = np.random.default_rng(0).normal(size=(5, 2))
GATES = unitary_group.rvs(2, size=3, random_state=1)


def spins(offsets=OFFSETS, axes=None, **options):
    return qp.Ensemble(qp.System(offsets[..., None, None] * Z, [X, Y], **options), axes=axes)


def weighed(psi, p):
    return p["w"] * psi[0, 0].abs() ** 2


@pytest.mark.parametrize(
    "target, options",
    [
        (lambda g: qp.StateTransfer([1, 0], g[..., :1]), {}),
        (lambda g: qp.StateTransfer(g[..., 1:], [0, 1], phase="fixed"), {}),
        (lambda g: qp.StateTransfer([1, 0], qp.Density(g @ Z @ g.conj().swapaxes(-1, -2))), {}),
        (qp.Gate, {}),
        (qp.Gate, {"jumps": [0.1 * Z]}),
        (lambda g: qp.Gate(g, phase="virtual-z"), {}),
        (lambda g: qp.Expectation([1, 0], g @ Z @ g.conj().swapaxes(-1, -2)), {}),
        (lambda g: qp.TerminalCost([1, 0], weighed, {"w": g[..., 0, 0].real}), {}),
    ],
)
def test_it_is_solved_as_the_list_of_its_targets(target, options):
    batched, listed = (
        qp.solve(
            qp.Problem(spins(**options), each, 2.0, samples=5, costs=[qp.Effort(0.1)]),
            PULSE,
            starts=2,
        )
        for each in (qp.PerSystem(target(GATES)), [target(gate) for gate in GATES])
    )
    assert batched.shape == (2,) and torch.allclose(batched.cost, listed.cost)
    assert torch.allclose(batched.states, listed.states, atol=1e-4)


def test_earlier_axes_count_problems_and_the_last_broadcast():
    gates = unitary_group.rvs(2, size=12, random_state=2).reshape(4, 3, 1, 2, 2)
    offsets = OFFSETS[:, None] * [1, 2]
    problem = qp.Problem(spins(offsets), qp.PerSystem(qp.Gate(gates)), 2.0, samples=5)
    together = qp.evaluate(problem, PULSE).infidelities
    apart = qp.Problem(spins(offsets).system, qp.Gate(gates), 2.0, samples=5)
    assert problem.batch_shape == (4,)
    assert torch.allclose(together, qp.evaluate(apart, PULSE).infidelity)


def test_a_solution_is_scored_with_its_shared_z_angles():
    problem = qp.Problem(spins(), qp.PerSystem(qp.Gate(GATES, phase="virtual-z")), 2.0, samples=5)
    found = qp.solve(problem, PULSE, starts=2)
    assert torch.allclose(qp.evaluate(problem, found).infidelities, found.infidelities)


def test_the_optimum_has_a_gradient_in_the_targets():
    def cost(angles):
        kets = torch.stack([angles.cos(), angles.sin()], 1)[..., None]
        target = qp.PerSystem(qp.StateTransfer([1, 0], kets))
        problem = qp.Problem(spins(), target, 2.0, samples=5, costs=[qp.Effort(0.1)])
        return qp.solve(problem, PULSE, tol=1e-13).controls.square().sum()

    angles = torch.tensor([0.3, 0.9, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cost, angles, eps=1e-4, atol=1e-4, nondet_tol=1e-9)


def test_a_list_that_was_pickled_under_this_name_opens():
    problem = qp.Problem(spins(), [qp.Gate(gate) for gate in GATES], 2.0, samples=5)
    stored = pickle.dumps(problem, 2)
    older = stored.replace(b"listed\nTargetList", b"per_system\nPerSystem")
    assert older != stored
    assert qp.evaluate(pickle.loads(older), PULSE).cost == qp.evaluate(problem, PULSE).cost


def test_misuse_is_named():
    target = qp.PerSystem(qp.Gate(GATES))
    with pytest.raises(ValueError, match=r"batch shape \(3,\), but the ensemble has \(2,\)"):
        qp.Problem(spins(OFFSETS[:2]), target, 2.0)
    with pytest.raises(TypeError, match=r"no qp\.Ensemble"):
        qp.Problem(spins().system, target, 2.0)
    with pytest.raises(TypeError, match="needs no PerSystem"):
        qp.PerSystem([qp.Gate(X)])
