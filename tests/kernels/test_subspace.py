"""Symmetric problems are propagated in a smaller space, and come out as in the whole one."""

from functools import reduce

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.matrix_free import choice
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.kernels.sparse import subspace

SPINS = 7
X, N, LOWERING = np.array([[0.0, 1], [1, 0]]), np.diag([0.0, 1]), np.eye(2, k=1)
PULSE = np.sin(np.arange(10.0)).reshape(5, 2)


@pytest.fixture(autouse=True)
def always_matrix_free(monkeypatch):
    monkeypatch.setattr(choice, "is_cheaper", lambda *_: True)


def on(matrix, site, spins=SPINS):
    return reduce(np.kron, [matrix if k == site % spins else np.eye(2) for k in range(spins)])


def everywhere(matrix, spins=SPINS):
    return sum(on(matrix, site, spins) for site in range(spins))


def atoms(flaw=0.0, spins=SPINS):
    drift = sum(9 * on(N, k, spins) @ on(N, k + 1, spins) for k in range(spins))
    return drift + flaw * on(N, 0, spins), [everywhere(X, spins), -everywhere(N, spins)]


def hopping():
    """It conserves the number of excitations, and has no other symmetry."""
    hop = sum((1 + k) * on(LOWERING, k) @ on(LOWERING.T, k + 1) for k in range(SPINS - 1))
    return hop + hop.T, [on(N, 0), 1j * (hop - hop.T)]


def ket(*levels):
    return np.eye(2**SPINS)[list(levels)].sum(0) / len(levels) ** 0.5


def transfer(system, start, goal=None):
    return qp.Problem(
        system, qp.StateTransfer(start, ket(5) if goal is None else goal), 1.0, samples=5
    )


def dimension(problem):
    bound = problem.bind(5, False, problem.batch(matrix_free=True))
    whole, lumped = MatrixFreeEngine.of(bound, 1, compiled=True).entries.spaces()
    return (lumped or whole).terms.width // (2 - problem.space.mixed)


@pytest.mark.parametrize(
    ("hamiltonian", "start", "expected"),
    [
        (atoms(), ket(0), 18),  # the bracelets of seven beads in two colours
        (atoms(), ket(*(2**k for k in range(SPINS))), 18),
        (atoms(), ket(0, 1, 127) * 1j, 128),  # a mirror remains, which gains too little
        (atoms(flaw=1e-11), ket(0), 128),
        (hopping(), ket(3), 21),
        (hopping(), ket(0, 1), 8),
    ],
)
def test_the_states_are_scipys(hamiltonian, start, expected):
    (drift, drives), state = hamiltonian, start + 0j
    problem = transfer(qp.System(drift, drives), start)
    assert dimension(problem) == expected
    for u in PULSE:
        state = expm_multiply(sparse.csr_array(-0.2j * (drift + np.tensordot(u, drives, 1))), state)
    np.testing.assert_allclose(qp.evaluate(problem, PULSE).states[-1, :, 0], state, atol=1e-13)


def test_every_system_of_an_ensemble_must_have_the_symmetry():
    (even, drives), (flawed, _) = atoms(), atoms(flaw=1e-9)
    for other, expected in (2 * even, 18), (flawed, 128):
        ensemble = qp.Ensemble(qp.System(np.stack([even, other]), drives))
        assert dimension(transfer(ensemble, ket(0))) == expected


def symmetric_problems(weights):
    drift, drives = atoms()
    tracked = qp.System(torch.tensor(drift) + torch.diag(weights), drives)
    jumps = [0.3 * on(LOWERING, site, 4) for site in range(4)]
    decaying = qp.System(*atoms(spins=4), jumps=jumps)
    return {
        "symmetric goal": transfer(tracked, ket(0), ket(*(2**k for k in range(SPINS)))),
        "other goal": transfer(tracked, ket(0)),
        "batch": transfer(
            tracked, np.stack([ket(0), ket(1), ket(127)])[..., None], ket(5)[:, None]
        ),
        "decay": transfer(decaying, np.eye(16)[0], np.eye(16)[15]),
    }


@pytest.mark.parametrize("name", ["symmetric goal", "other goal", "batch", "decay"])
def test_steps_and_symmetry_breaking_gradients_are_those_of_the_whole_space(name, monkeypatch):
    def results():
        weights = torch.zeros(2**SPINS, dtype=torch.float64, requires_grad=True)
        problem, pulse = symmetric_problems(weights)[name], torch.tensor(PULSE, requires_grad=True)
        cost = qp.evaluate(problem, pulse).cost.sum()
        gradients = torch.autograd.grad(cost, [pulse, weights], materialize_grads=True)
        with torch.no_grad():
            return cost, gradients, qp.solve(problem, PULSE, max_iterations=3).controls

    made, holding = [], subspace.Lumped.holding
    monkeypatch.setattr(subspace.Lumped, "holding", lambda *a: made.append(holding(*a)) or made[-1])
    *exact, controls = results()
    assert any(made)
    monkeypatch.setattr(subspace.Lumped, "holding", lambda *_: None)
    *expected, steered = results()
    assert_close(exact, expected, rtol=0, atol=1e-12)
    assert_close(controls, steered, rtol=0, atol=5e-3)  # Hessians are made in single precision


@pytest.mark.parametrize("seed", range(8))
def test_the_discs_bound_the_norm_and_see_a_detuning_cancel(seed):
    rng, levels = np.random.default_rng(seed), np.diag(np.arange(40.0))
    coupling = sparse.random_array((40, 40), density=0.05, rng=rng).toarray() * (1 + 2j)
    system = qp.System(levels + coupling, [levels, coupling.T], hermitian=False)
    problem = qp.Problem(system, qp.Expectation(np.eye(40)[0], levels), 1.0, samples=5)
    bound = problem.bind(5, False, problem.batch(matrix_free=True))
    entries = MatrixFreeEngine.of(bound, 1, compiled=True).entries
    detuning, drive = (-1.0, 0.0) if seed == 0 else rng.normal(size=2)
    middle, radius = entries.spaces()[0].discs.bounds(np.array([[[1.0, detuning, drive, 0.0]]]))
    shift = float(entries.energies) - middle.item()
    matrix = (1 + detuning) * levels + coupling + drive * coupling.T - shift * np.eye(40)
    assert np.linalg.norm(matrix, 2) <= radius.item() < (15 if seed == 0 else np.inf)
