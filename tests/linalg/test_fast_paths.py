"""Each fast path of `linalg` against the plain formula that it stands for."""

import numpy as np
import pytest
import torch
from dense_reference import complex_normal, hermitian
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from torch_qpronto.linalg.expm.series import HornerDerivatives, Squaring, series_degree
from torch_qpronto.linalg.expm.taylor import count_squarings, exponential
from torch_qpronto.linalg.lq.compiled import NumbaAlgebra
from torch_qpronto.linalg.lq.gramian import FinalCost, Gramian
from torch_qpronto.linalg.lq.problem import TorchAlgebra
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.linalg.scan import accumulate, prefix_products, suffix_products, total_product
from torch_qpronto.linalg.square import Square
from torch_qpronto.model.operators import Subspace


def normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape))


def skew(rng, *shape, radius=1.0):
    matrices = -1j * hermitian(rng, *shape[:-1])
    return matrices * radius / torch.linalg.matrix_norm(matrices, 2).max()


@pytest.mark.parametrize("radius", [0, 1e-9, 0.3, 1.9, 7, 500])
@pytest.mark.parametrize("is_skew", [True, False])
def test_exponential(radius, is_skew):
    rng = np.random.default_rng(0)
    exponents = skew(rng, 3, 4, 5, 5, radius=radius)
    if not is_skew:
        exponents = exponents - radius * torch.diag(torch.linspace(0, 1, 5))
    expected, tolerance = torch.linalg.matrix_exp(exponents), 2e-14 * max(1, radius)
    assert_close(exponential(exponents, is_skew), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_an_absurd_exponent_spoils_its_own_member_alone(bad):
    exponents = skew(np.random.default_rng(1), 2, 3, 4, 4)
    exponents[1, 0] *= bad
    result = exponential(exponents, True)
    assert result[1, 0].isnan().all()
    assert_close(result[0], torch.linalg.matrix_exp(exponents[0]), rtol=0, atol=1e-14)


METHODS = {
    "series": lambda x, a, radius: HornerDerivatives(x, a, series_degree(radius, torch.float64)),
    "squaring": lambda x, a, radius: Squaring.of(
        x, a, count_squarings(torch.tensor([radius], dtype=torch.float64), 1.0), True
    ),
}
SPECTRA = {
    "spread": [-1.0, -0.2, 0.5, 0.9],
    "zero": [0.0] * 4,
    "degenerate": [-1.0, 1.0, 1.0, 1.0],
    "nearly degenerate": [0.0, 2e-5, 5e-5, 1e-2],
    "long": [-30.0, 2.0, 2.0 + 1e-9, 25.0],
}


@pytest.mark.parametrize(
    ("method", "spectrum"),
    [(m, s) for m in METHODS for s in SPECTRA if (m, s) != ("series", "long")],
)
def test_derivatives_of_the_exponential(method, spectrum):
    rng, angles = np.random.default_rng(2), torch.tensor(SPECTRA[spectrum], dtype=torch.float64)
    basis = torch.linalg.matrix_exp(skew(rng, 4, 4, radius=3))
    exponent, directions = basis * 1j * angles @ basis.mH, skew(rng, 3, 4, 4)
    rows, costates = complex_normal(rng, 2, 2, 4)

    def moved(u, x=rows, base=exponent):
        return x @ torch.linalg.matrix_exp(base + (u[:, None, None] * directions).sum(0))

    def paired(u, x=rows, base=exponent):
        return (costates.conj() * moved(u, x, base)).real.sum()

    def lifted(tensor):
        return tensor[None, None, None]

    zero = torch.zeros(3, dtype=torch.float64)
    found = METHODS[method](
        lifted(exponent), lifted(directions.transpose(0, 1)), float(angles.abs().max())
    )
    pushed = jacobian(lambda u: as_real(moved(u)), zero).mT
    assert_close(as_real(found.push(lifted(rows))), lifted(pushed), rtol=0, atol=1e-12)

    second = found.pull(lifted(rows), lifted(costates), with_gradient=True)
    (bend, mixed), _ = hessian(lambda u, x: paired(u, as_native(x, rows)), (zero, as_real(rows)))
    base = exponent.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(paired(zero, base=base), base)
    assert_close(second.hessian, lifted(bend), rtol=0, atol=1e-10)
    assert_close(as_real(second.mixed), lifted(mixed.transpose(0, 1)), rtol=0, atol=1e-12)
    assert_close(second.gradient, lifted(gradient), rtol=0, atol=1e-12)


@pytest.mark.parametrize("size", [2, 9])
@pytest.mark.parametrize("steps", [1, 2, 7, 8, 16, 127, 128, 301])
def test_scans(steps, size):
    rng = np.random.default_rng(4)
    matrices = torch.linalg.qr(normal(rng, 2, steps, 1, size, size)).Q
    offsets = normal(rng, 2, steps, 1, 3, size)
    one = torch.eye(size, dtype=torch.float64).expand(2, 1, -1, -1)
    before, after, sums = [one], [one], [offsets[:, 0]]
    for step in range(steps):
        before.append(before[-1] @ matrices[:, step])
        after.insert(0, matrices[:, -1 - step] @ after[0])
        sums += [sums[-1] @ matrices[:, step] + offsets[:, step]] * (step > 0)
    assert_close(prefix_products(matrices), torch.stack(before, 1), rtol=0, atol=1e-12)
    assert_close(suffix_products(matrices), torch.stack(after, 1), rtol=0, atol=1e-12)
    assert_close(total_product(matrices), after[0], rtol=0, atol=1e-12)
    assert_close(accumulate(offsets, matrices), torch.stack(sums, 1), rtol=0, atol=1e-11)


def gramian_case(control, shift):
    rng = np.random.default_rng(5)
    inputs, root, gradient = normal(rng, 1, 9, 2, 5), normal(rng, 1, 5, 5), normal(rng, 1, 1, 5)
    flat = inputs.flatten(1, 2)
    final = FinalCost(root @ root.mT, gradient, (flat @ gradient.mT).view(1, 9, 2))
    shifts = torch.full((1, 2), shift, dtype=torch.float64)
    return Gramian.of(inputs, control, shifts, final), flat[0], final


@pytest.mark.parametrize("weighted", [False, True])
def test_gramian_step_is_the_dense_one(weighted):
    rng = np.random.default_rng(6)
    roots, gradient = normal(rng, 1, 9, 2, 2) * weighted, normal(rng, 1, 9, 2)
    factors, flat, final = gramian_case(roots @ roots.mT if weighted else None, 0.1)
    matrix = flat @ final.hessian[0] @ flat.T + torch.block_diag(*(roots @ roots.mT)[0])
    expected = -torch.linalg.solve(
        matrix + 0.1 * torch.eye(18, dtype=torch.float64), gradient.flatten()
    )
    assert_close(factors.solve(gradient).flatten(), expected, rtol=0, atol=1e-10)


def test_gramian_step_keeps_its_digits_as_the_damping_vanishes():
    factors, flat, final = gramian_case(None, 1e-14)
    shortest = -torch.linalg.pinv(final.hessian[0] @ flat.T) @ final.gradient.flatten()
    assert_close(factors.solve(final.in_inputs).flatten(), shortest, rtol=1e-9, atol=0)


@pytest.mark.parametrize("algebra", [TorchAlgebra, NumbaAlgebra])
def test_gramian_step_keeps_its_digits_where_the_cost_weighs_few_directions(algebra):
    rng = np.random.default_rng(7)
    inputs, root, gradient = normal(rng, 1, 9, 2, 5), normal(rng, 1, 5, 2), normal(rng, 1, 1, 5)
    final = FinalCost(root @ root.mT, gradient, (inputs * gradient[:, None]).sum(3))
    weighed = inputs.flatten(1, 2)[0] @ root[0]
    matrix = weighed @ weighed.T + 1e-6 * torch.eye(18, dtype=torch.float64)
    factors = algebra(inputs).gramian(None, inputs.new_full((1, 2), 1e-6), final)
    step = factors.solve(weighed[:, 0].reshape(1, 9, 2).contiguous()).flatten()
    assert_close(step, -torch.linalg.solve(matrix, weighed[:, 0]), rtol=0, atol=1e-7)


@pytest.mark.parametrize("inference", [False, True])
def test_real_views_of_any_layout(inference):
    rows = complex_normal(np.random.default_rng(7), 3, 3)
    with torch.inference_mode(inference):
        for each in rows, rows.mH, rows.mT, rows[1:, 1:], rows.conj():
            assert torch.equal(as_real(each)[:, 1::2], each.imag)
            assert torch.equal(as_native(as_real(each), rows), each)
        assert as_native(torch.arange(3.0)[1:], rows).tolist() == [1 + 2j]


@pytest.mark.parametrize("size", [1, 5, 128, 170])
def test_square_matrices_with_threads_set_by_hand(size, two_threads):
    rng = np.random.default_rng(8)
    for matrices in complex_normal(rng, 2, size, size), normal(rng, 4, size, size):
        square = Square.of(matrices)
        np.testing.assert_allclose(square.inverse(), np.linalg.inv(matrices), atol=1e-9)
    assert square.determinant_signs().tolist() == np.linalg.slogdet(matrices).sign.tolist()


@pytest.mark.parametrize("size", [3, 170])
def test_projectors_and_their_gradients_with_threads_set_by_hand(size, two_threads):
    rng, levels = np.random.default_rng(9), size + 10
    kets = torch.nn.functional.normalize(complex_normal(rng, 2, levels, size), dim=1)
    found = Subspace(kets.requires_grad_(), "states").projector(levels)
    basis = torch.linalg.qr(kets).Q
    expected, probe = basis @ basis.mH, complex_normal(rng, levels, levels)
    assert_close(found, expected, rtol=0, atol=1e-10)
    slopes = [torch.autograd.grad((probe * each).real.sum(), kets) for each in (found, expected)]
    assert_close(*slopes, rtol=0, atol=1e-8)
