"""A `Free` whose last axis counts unknowns."""

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z

import torch_qpronto as qp

ORDERS = torch.arange(1, 7).double()


def series(t, p):
    return (p["c"] * torch.sin(ORDERS * np.pi * t / 4)).sum()


def test_a_series_has_a_vector_of_unknowns(tmp_path):
    shape = qp.Shape(series, {"c": qp.Free(np.full(6, 0.1), -2, 2, vector=True)})
    problem = qp.Problem(qp.System([0.2 * Z, 0.3 * Z], [X / 2]), FLIP, 4, samples=24, basis=shape)
    solution = qp.solve(problem, starts=3, infidelity=1e-9)
    assert solution.variables["c"].shape == (3, 2, 6) and solution.best().reached.all()
    table = np.sin(np.outer(ORDERS, np.arange(24) + 0.5) * np.pi / 24)
    assert np.allclose(solution.variables["c"].numpy() @ table, solution.controls[..., 0])
    solution.best().save(tmp_path / "file")
    assert not qp.solve(problem, qp.load(tmp_path / "file"), infidelity=1e-9).iterations.any()


def test_a_vector_in_the_system_goes_with_the_pulse(tmp_path):
    def coefficients(u, t, p):
        return [u[0], p["field"][0] - 1, p["field"][1] + 0.5]

    free = {"field": qp.Free([0.8, -0.3], vector=True)}
    system = qp.System(0 * Z, [X, Y, Z], coefficients=coefficients, inputs=1, parameters=free)
    problem = qp.Problem(system, qp.Gate(X), 2, samples=1)
    solution = qp.solve(problem, [[0.7]], infidelity=1e-12)
    assert np.allclose(solution.variables["field"], [1, -0.5], atol=1e-5)
    solution.pulse.save(tmp_path / "pulse.csv")
    assert qp.evaluate(problem, qp.Pulse.load(tmp_path / "pulse.csv")).infidelity < 1e-12


@pytest.mark.parametrize(
    "formula", [series, lambda t, p: p["c"][0] + p["c"][5] * t, lambda t, p: p["c"] @ (t**ORDERS)]
)
def test_without_vector_such_a_formula_is_refused(formula):
    with pytest.raises(ValueError, match=r"sums or indexes.*vector=True"):
        qp.Shape(formula, {"c": qp.Free(np.zeros(6))})


def test_a_batch_stays_a_batch():
    turning = qp.Shape(
        lambda t, p: p["a"] * torch.stack([t.cos(), t.sin()]), {"a": qp.Free([1, 2])}
    )
    summed = qp.Shape(series, {"c": qp.Free(qp.PerProblem(np.ones(6)))})
    assert (turning.check_batches(), summed.check_batches()) == ((2,), (6,))
