"""Conjugate gradients against direct solves, with members that do not disturb each other."""

from types import SimpleNamespace

import torch
from torch.testing import assert_close

from torch_qpronto.linalg.lq.conjugate_gradients import ConjugateGradients


def test_each_member_gets_its_own_step_and_verdict():
    normal = torch.randn(5, 30, 32, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    roots, first, second = normal.split([30, 1, 1], 2)
    matrices = roots @ roots.mT + torch.eye(30)
    matrices[1], matrices[2], matrices[3] = (
        torch.eye(30),
        matrices[2] - 30 * torch.eye(30),
        torch.nan,
    )
    first[4] = 0
    identity = SimpleNamespace(solve=torch.neg)
    solver = ConjugateGradients(lambda step: matrices @ step, identity, first, share=1e-22)
    for gradient in first, second:
        step, good = solver.solve(gradient), [0, 1, 4]
        assert solver.definite.tolist() == [True, True, False, False, True]
        if gradient is first:
            assert_close(step[good], -torch.linalg.solve(matrices[good], gradient[good]))
    assert_close(step[0], -torch.linalg.solve(matrices[0], second[0]))
    assert solver.products <= 30
