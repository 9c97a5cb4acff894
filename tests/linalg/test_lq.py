"""The Riccati sweep and condensing, against textbook answers and the dense quadratic programme."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from torch.autograd.functional import hessian as dense_hessian
from torch.testing import assert_close

from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.condense import condense
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian
from torch_qpronto.linalg.lq.riccati import sweep


def constant(samples, a, b, q, r, final):
    """x' = a x + b u with the cost ½ (xᵀq x + uᵀr u), as textbooks write it: with columns."""
    a, b, q, r, final = (
        torch.tensor(np.atleast_2d(each), dtype=torch.float64) for each in (a, b, q, r, final)
    )
    states = torch.cat([q.expand(samples, -1, -1), 0 * q[None]])[None, :, None]
    dynamics = Dynamics(b.T.expand(1, samples, -1, -1), a.T.expand(1, samples, 1, -1, -1))
    return dynamics, Hessian(r[None, None], Curvature(final[None, None]), states)


def gain(riccati, block, size):
    """K, with u = −K x."""
    return riccati.feedback()[0, block, :1, :size]


def test_the_scalar_regulator_has_the_ratios_of_fibonacci_numbers():
    """With a = b = q = r = P_N = 1, P ← 1 + P / (1 + P) and K = P / (1 + P)."""
    riccati = sweep(condense(*constant(5, 1, 1, 1, 1, 1), length=1))
    gains = [float(gain(riccati, block, 1)) for block in range(5)]
    assert gains == pytest.approx([55 / 89, 21 / 34, 8 / 13, 3 / 5, 1 / 2], abs=1e-14)


@pytest.mark.parametrize("length", [1, 4])
def test_a_long_horizon_gives_the_gain_of_the_algebraic_riccati_equation(length):
    a, b = np.array([[1.05, 0.2], [0.0, 1.0]]), np.array([[0.02], [0.2]])  # unstable
    q, r = np.diag([1.0, 0.1]), np.array([[0.5]])
    value = solve_discrete_are(a, b, q, r)
    expected = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
    riccati = sweep(condense(*constant(200, a, b, q, r, 0 * q), length))
    assert_close(gain(riccati, 0, 2), torch.from_numpy(expected), rtol=1e-10, atol=0)


@pytest.mark.parametrize("length", [1, 3, 8])
def test_the_minimum_is_lost_at_the_conjugate_point(length):
    """½ Σ u² + ½ P (Σ u)² is definite exactly when 1 + N P > 0."""
    for final, definite in (-0.999 / 8, True), (-1.001 / 8, False):
        riccati = sweep(condense(*constant(8, 1, 1, 0, 1, final), length))
        assert bool(riccati.definite) == definite


def random_problem(parts, samples=7, inputs=2, width=3, columns=2):
    """A problem with the named `parts`, and its Hessian in all inputs by stepping through time."""
    generator, size = torch.Generator().manual_seed(len(parts)), width * columns

    def draw(*shape):
        return torch.randn(1, *shape, generator=generator, dtype=torch.float64) / 3

    def square(*shape):
        return (root := draw(*shape, shape[-1])) @ root.mT

    b, r = draw(samples, inputs, size), square(samples, inputs) + 3 * torch.eye(inputs)
    a = draw(samples, 1, width, width) + torch.eye(width) / 2 if "A" in parts else None
    q = square(samples + 1, columns, width) if "Q" in parts else None
    s = draw(samples, inputs, size) if "S" in parts else None
    link = draw(samples - 1, inputs) if "l" in parts else None
    final = square(1, size)

    def cost(flat):
        v, z, total = flat.view(samples, inputs), torch.zeros(size, dtype=torch.float64), 0
        for j in range(samples + 1):
            total += 0 if q is None else z @ torch.block_diag(*q[0, j]) @ z / 2
            if j < samples:
                total += v[j] @ r[0, j] @ v[j] / 2 + (0 if s is None else v[j] @ s[0, j] @ z)
                z = z if a is None else (z.view(columns, width) @ a[0, j, 0]).flatten()
                z = z + v[j] @ b[0, j]
        total += 0 if link is None else (link[0] * v[:-1] * v[1:]).sum()
        return total + z @ final[0, 0] @ z / 2

    matrix = dense_hessian(cost, torch.zeros(samples * inputs, dtype=torch.float64))
    return Dynamics(b, a), Hessian(r, Curvature(final), q, s, link), matrix, draw(samples, inputs)


each_kind = pytest.mark.parametrize("parts", ["", "Q", "S", "l", "QSl", "A", "AQ", "AS", "AQSl"])


@each_kind
def test_one_block_is_the_dense_hessian(parts):
    dynamics, hessian, matrix, _ = random_problem(parts)
    block = condense(dynamics, hessian, length=7)
    inputs = block.inputs[:, 0]
    found = block.control[:, 0] + block.terminal.apply(inputs) @ inputs.mT
    assert_close(found[0].tril(), matrix.tril(), rtol=0, atol=1e-13)


@each_kind
def test_every_block_length_gives_the_dense_minimiser(parts):
    dynamics, hessian, matrix, gradient = random_problem(parts)
    shift = torch.tensor([[0.5, 2.0]], dtype=torch.float64)
    expected = -torch.linalg.solve(matrix + shift[0].repeat(7).diag(), gradient.flatten())
    for length in range(1, 8):  # most leave a last block that is padded
        riccati = sweep(condense(dynamics, hessian, length), shift)
        assert riccati.definite.all()
        assert_close(riccati.solve(gradient).flatten(), expected, rtol=0, atol=1e-13)
