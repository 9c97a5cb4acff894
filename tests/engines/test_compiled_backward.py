"""The kernels' backward pass, against autograd through `torch.matrix_exp`."""

import pytest
import torch
from gradient_cases import BOTH_ENGINES, variable
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.sampled.numba_stepper import NumbaStepper
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.engines.sampled.tracked import WeightedTerms, tracked_states
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.generator import Generator


def by_matrix_exp(motion, pieces):
    amplitudes, drift, operators, x = motion
    amplitudes = amplitudes.expand(-1, -1, drift.shape[1], -1)
    driven = (amplitudes.mT[..., None, None] * operators[:, None]).sum(2)
    states = [x.expand(len(amplitudes), drift.shape[1], -1, -1)]
    for step in torch.matrix_exp(drift[:, None] + driven).unbind(1):
        states.append(states[-1] @ step)
    return torch.stack(states[::pieces], 1)


@pytest.mark.parametrize("seed", range(24))
def test_three_orders_of_derivatives_of_random_motions(seed):
    generator = torch.Generator().manual_seed(seed)

    def choice(*options):
        return options[torch.randint(len(options), (), generator=generator)]

    def normal(*shape, dtype=torch.float64):
        return torch.randn(shape, dtype=dtype, generator=generator)

    def matrices(*shape):
        values = normal(*shape, size, size, dtype=dtype)
        return values - values.mH + (not unitary) * 0.02 * values

    dtype, unitary = choice(torch.float64, torch.complex128), choice(True, False)
    size, rows, systems, pieces = choice(2, 3, 5), choice(1, 3, 6), choice(1, 2), choice(1, 1, 2)
    terms, operators = 2, matrices(choice(1, 2), 2, systems)
    amplitudes = 0.1 * normal(2, pieces * choice(1, 5, 11), choice(1, systems), terms)
    drift = choice(0.1, 1, 6, 200 if unitary else 6) * matrices(choice(1, 2), systems)
    initial = normal(choice(1, 2), choice(1, systems), rows, size, dtype=dtype)
    motion = WeightedTerms(amplitudes, drift, operators, initial)
    leaves = [tensor.requires_grad_() for tensor in motion]

    own = Generator(Space(size, rows, False, unitary), drift, operators, None, False, terms)
    stepper = NumbaStepper(own, amplitudes.new_ones(1), pieces)
    states, final = tracked_states(stepper, amplitudes, initial, None)
    exact, along = by_matrix_exp(motion, pieces), choice(True, False)
    assert_close(states, exact)
    losses = [
        (last.real.sin().sum() + (every.real.sin().sum() if along else 0))
        for every, last in ((states, final), (exact, exact[:, -1]))
    ]
    for _ in range(3):
        ours, theirs = (torch.autograd.grad(loss, leaves, create_graph=True) for loss in losses)
        scale = max(float(each.detach().abs().max()) for each in theirs)
        assert_close(ours, theirs, rtol=0, atol=1e-10 * scale)
        weights = [normal(*leaf.shape, dtype=leaf.dtype) for leaf in leaves]
        losses = [
            sum((w * g).real.sum() for w, g in zip(weights, each, strict=True))
            for each in (ours, theirs)
        ]


@pytest.mark.parametrize("name", ["drift", "carrier", "jump rate"])
def test_gradients_take_no_exponential_in_torch(name, monkeypatch):
    monkeypatch.delattr(TorchStepper, "_exponents")
    x = variable()
    problem = BOTH_ENGINES[name](x, substeps=4)
    solution = qp.solve(problem)
    qp.evaluate(problem, solution).infidelity.backward()
    assert solution.backend == "compiled" and x.grad.abs() > 0
