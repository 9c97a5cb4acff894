"""Ordinary inputs that once gave a wrong result, a silent one or a needless refusal."""

import math
import pickle
import threading
import warnings

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Z

import torch_qpronto as qp

EYE = torch.eye(2)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_system_that_gains_norm_warns_and_reaches_nothing(backend):
    with pytest.warns(UserWarning, match="gain norm.*sign is minus"):
        system = qp.System(np.diag([0, 0.1j]), [X], hermitian=False)
    solution = qp.solve(qp.Problem(system, FLIP, 5, samples=20), infidelity=1e-6, backend=backend)
    assert solution.infidelity.isnan() and not solution.reached
    assert solution.status == qp.Status.NOT_FINITE


def test_gain_is_found_off_the_diagonal_and_in_a_function():
    with pytest.warns(UserWarning, match="gain norm"):
        qp.System(-0.1j * np.eye(2) + 0.2j * X, [X], hermitian=False)
    with pytest.warns(UserWarning, match="gain norm"):
        qp.System.from_function(lambda u, t: u[0] * torch.tensor(X) + 1j * EYE, 1, hermitian=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        qp.System(1e6 * Z - 0.1j * np.ones((2, 2)), [X], hermitian=False)


@pytest.mark.parametrize(
    "change",
    [
        {"costs": [qp.Effort(np.ones((6, 1)))]},
        {"constraints": [qp.Bounds(-np.ones((6, 1)))]},
        {"duration": np.arange(1, 7)},
        {"system": qp.System(np.stack([Z] * 6), [X])},
    ],
)
def test_a_batch_as_long_as_the_samples_points_to_per_sample(change):
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 1, samples=6)
    with pytest.warns(UserWarning, match="PerSample"):
        assert problem.replace(**change).batch_shape == (6,)


def test_shortest_leaves_the_warning_filters_alone():
    problem = qp.Problem(qp.System(0 * Z, [X]), FLIP, 3, samples=4, constraints=[qp.Bounds(-1, 1)])
    before, seen = list(warnings.filters), []

    def search():
        watch = [lambda record: seen.append(list(warnings.filters))]
        qp.shortest(problem, 1e-4, precision=0.2, starts=1, callbacks=watch)

    threads = [threading.Thread(target=search) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert seen and all(filters == before for filters in [*seen, warnings.filters])


def test_inner_nodes_of_dopri8_keep_the_tolerance():
    one = torch.ones(1, 1, dtype=torch.float64)
    integrator = qp.Integrator("dopri8", rtol=1e-8)
    values = integrator.integrate(lambda t, y: 0.2 * math.cos(0.2 * t) * one, 0 * one, 40, one)
    assert (values.flatten() - (0.2 * torch.arange(41.0).double()).sin()).abs().max() < 1e-8


FUNCTIONS = {
    "det": lambda psi: torch.linalg.det(psi + EYE).real,
    "slogdet": lambda psi: torch.linalg.slogdet(psi + 3 * EYE)[1],
    "logdet": lambda psi: torch.logdet(psi.real + 3 * EYE),
    "solve": lambda psi: torch.linalg.solve(psi + 3 * EYE, psi).real.sum(),
    "matrix_exp": lambda psi: torch.linalg.matrix_exp(psi).real.sum(),
    "svdvals": lambda psi: torch.linalg.svdvals(psi + EYE)[0],
    "cumprod": lambda psi: psi.flatten().cumprod(0).real.sum(),
    "cdist": lambda psi: torch.cdist(psi.real, psi.imag + 3).sum(),
    "mish": lambda psi: torch.nn.functional.mish(psi.real).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@torch.no_grad()
def test_a_cost_may_use_any_smooth_function(name):
    function = FUNCTIONS[name]
    cost = qp.RunningCost(lambda psi, u, t: function(psi) * u[0].cos())
    target = qp.TerminalCost(np.eye(2), function)
    bound = qp.Problem(qp.System(Z, [X]), target, 1, samples=2, costs=[cost]).bind(2, False)
    random = torch.Generator().manual_seed(0)
    for own, times in (bound.terminal.form.function, 0), (bound.costs[0].function, 1):
        points, step = torch.randn(2, 3, 1, 1, 8 + times, dtype=torch.float64, generator=random) / 2
        rest = [torch.zeros(1, 1, 1, dtype=torch.float64)] * times
        values = [own.values(points + k * 1e-4 * step, *rest) for k in (-1, 0, 1)]
        hessian = own.derivatives(points, *rest)[1]
        found = (step[..., None, :] @ hessian @ step[..., None])[..., 0, 0]
        assert found.allclose((values[0] - 2 * values[1] + values[2]) / 1e-8, 1e-4, 1e-5)


def test_a_determinant_is_minimised():
    turn = qp.TerminalCost(np.eye(2), lambda psi: torch.linalg.det(psi).real)
    problem = qp.Problem(qp.System(X, [np.diag([1, 0])]), turn, 1, samples=5)
    solution = qp.solve(problem, np.ones((5, 1)))
    assert float(solution.cost) == pytest.approx(-1, abs=1e-8)


@pytest.mark.parametrize("name", qp.examples.names())
def test_an_example_can_be_sent_to_a_worker(name):
    example = qp.examples.get(name)
    copy = pickle.loads(pickle.dumps(example))
    assert repr(copy.problem) == repr(example.problem) and copy.options == example.options
    if callable(example.guess):
        assert copy.guess(0.7) == example.guess(0.7)


def test_a_url_is_not_taken_for_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 1, samples=2)
    for option in "tensorboard", "checkpoint":
        with pytest.raises(ValueError, match="URL"):
            qp.solve(problem, **{option: "gs://bucket/run"})
    with pytest.raises(ValueError, match="URL"):
        qp.Pulse([[1.0]], 1).save("s3://bucket/pulse.csv")
    assert not list(tmp_path.iterdir())
