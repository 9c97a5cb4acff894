"""Ordinary inputs that once gave a wrong result, a silent one or a needless refusal."""

import math
import pickle
import threading
import warnings

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Z
from scipy.linalg import expm

import torch_qpronto as qp

EYE = torch.eye(2)


@pytest.mark.parametrize("drift", [np.diag([0, 0.01j]), -0.1j * np.eye(2) + 0.2j * X])
def test_one_system_that_gains_norm_has_no_fidelity(drift):
    with pytest.raises(ValueError, match=r"gain norm.*sign is minus"):
        qp.Problem(qp.System(drift, [X / 2], hermitian=False), FLIP, 5, samples=20)
    qp.Problem(
        qp.System(1e6 * Z - 0.1j * np.ones((2, 2)), [X], hermitian=False), FLIP, 5, samples=2
    )


def test_a_member_that_gains_norm_has_a_status_and_harms_no_other():
    def coefficients(u, t, p):  # the loss outweighs a gain in the middle
        return [u[0], torch.where((t - 2.5).abs() < 0.5, p["late"], -0.05)]

    operators, late = [X / 2, np.diag([0, 1j])], {"late": [-0.05, 0.01]}
    timed = qp.System(
        0 * Z, operators, coefficients=coefficients, inputs=1, parameters=late, hermitian=False
    )
    constant = qp.System([np.diag([0, -0.05j]), np.diag([0, 0.01j])], [X / 2], hermitian=False)
    expected = 1 - abs(expm(-5j * (np.diag([0, -0.05j]) + 0.08 * np.pi * X))[1, 0]) ** 2
    for system in timed, constant:
        problem = qp.Problem(system, FLIP, 5, samples=10)
        scored = qp.evaluate(problem, lambda t: 0.16 * np.pi)
        assert scored.status.tolist() == [qp.Status.EVALUATED, qp.Status.GAINED_NORM]
        assert scored.infidelity[0] == pytest.approx(expected) and scored.infidelity[1].isnan()
    solved = qp.solve(problem, infidelity=0.1, max_iterations=10)
    assert solved.status[1] == qp.Status.GAINED_NORM and not solved.reached[1]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cost_of_the_final_state_allows_gain_and_any_operators():
    drift, raising = np.diag([0, 0.3j]), np.array([[0, 0], [1, 0]])
    system = qp.System(drift, [raising], hermitian=False)
    ket = expm(-2j * (drift + 0.7 * raising))[:, 0]
    for target in (
        qp.Expectation([1, 0], np.eye(2)),
        qp.TerminalCost([1, 0], lambda psi: psi.abs().square().sum()),
    ):
        scored = qp.evaluate(qp.Problem(system, target, 2, samples=3), lambda t: 0.7)
        assert float(scored.cost) == pytest.approx(np.vdot(ket, ket).real)
    with pytest.raises(ValueError, match=r"operators\[0\] must be Hermitian"):
        qp.Problem(system, FLIP, 2, samples=3)


@pytest.mark.parametrize(
    "drift",
    [
        np.diag([0, 4e9 - 1000j]),
        np.diag([0, 4e9 - 100j]) + 1e9 * X,
        np.diag([0, 2 * np.pi * 4e14 - 100j]),
        np.diag([0] * 39 + [4e9 - 1000j]),
        torch.tensor([[0, 0], [0, 4e9 - 1000j]]),
    ],
)
def test_slow_decay_beside_fast_levels_is_not_rounded_away(drift):
    with pytest.raises(ValueError, match="hermitian=False"):
        qp.System(drift, [np.eye(len(drift))])


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("levels", [2, 3, 6])
def test_computed_rounding_is_no_decay(levels, dtype):
    random = torch.Generator().manual_seed(0)
    a = torch.randn(50, levels, levels, dtype=dtype, generator=random)
    h = a @ a.mH
    vectors = torch.linalg.eigh(h)[1]
    qp.System(torch.cat([h, vectors.mH @ h @ vectors]), [np.eye(levels)])


@pytest.mark.parametrize(
    "change",
    [
        lambda wrap: {"costs": [qp.Effort(wrap(np.ones((6, 1))))]},
        lambda wrap: {"constraints": [qp.Bounds(wrap(-np.ones((6, 1))), wrap(np.ones((6, 1))))]},
        lambda wrap: {"constraints": [qp.SlewLimit(wrap(np.ones((5, 1))))]},
        lambda wrap: {"costs": [qp.Population([1], wrap(np.ones(6)))]},
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_row_for_each_sample_must_say_what_it_means(change):
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 1, samples=6)
    with pytest.raises(ValueError, match=r"(?=.*PerSample)(?=.*PerProblem)"):
        problem.replace(**change(np.array))
    assert problem.replace(**change(qp.PerSample)).batch_shape == ()
    assert problem.replace(**change(qp.PerProblem)).batch_shape in ((5,), (6,))
    systems = problem.replace(system=qp.System(np.stack([Z] * 6), [X]))
    assert systems.replace(costs=[qp.Effort(np.ones((6, 1)))]).batch_shape == (6,)


@pytest.mark.parametrize("wrap", [list, qp.PerSample])
def test_unequal_samples_are_shown_their_even_grid(wrap):
    with pytest.raises(ValueError, match=r"duration=1.1 and samples=11.*\[1, 8, 2\].*equal Bounds"):
        qp.Problem(qp.System(Z, [X]), FLIP, wrap([0.1, 0.8, 0.2]), samples=3)
    batch = qp.Problem(qp.System(Z, [X]), FLIP, qp.PerProblem([0.1, 0.8, 0.2]), samples=3)
    assert batch.replace(costs=[qp.Effort(1)]).batch_shape == (3,)


def test_shortest_refuses_at_once_to_drop_samples_that_have_their_own_limits():
    limit = qp.Bounds(-1, qp.PerSample(np.ones(8)))
    problem = qp.Problem(qp.System(0 * Z, [X]), FLIP, 3, samples=8, constraints=[limit])
    with pytest.raises(ValueError, match=r"keep='dt'.*PerSample"):
        qp.shortest(problem, 1e-4, keep="dt", callbacks=[pytest.fail])


@pytest.mark.parametrize("cost", [qp.Population([0, 1], 0.01), qp.Duration(0.01)])
def test_a_constant_cost_is_refused_by_solve_alone(cost):
    limits = [qp.Bounds(-1, 1)]
    problem = qp.Problem(
        qp.System(0 * Z, [X]), FLIP, 3, samples=4, costs=[cost], constraints=limits
    )
    with pytest.raises(ValueError, match="constant cost"):
        qp.solve(problem)
    assert qp.evaluate(problem, lambda t: 1).cost.isfinite()
    assert qp.solve(problem.replace(duration=qp.Free(3, 1, 4)), lambda t: 0.5).duration < 2
    assert qp.shortest(problem, 1e-2, keep="dt", starts=1).duration < 3


def test_operators_are_not_taken_for_columns_of_kets():
    with pytest.raises(ValueError, match=r"Density.*Gate"):
        qp.StateTransfer(Z, X)
    with pytest.raises(ValueError, match="Density"):
        qp.Expectation(Z, X)
    assert qp.StateTransfer(np.eye(2), X).kets == 2


@pytest.mark.parametrize("basis", [None, qp.Fourier(2)])
def test_an_edit_through_numpy_shows_in_results(basis):
    system = qp.System(Z, [X])
    problem = qp.Problem(system, FLIP, 1, samples=4, basis=basis)
    qp.solve(problem, max_iterations=0)
    system.drift.numpy()[0, 0] = 3
    fresh = problem.replace(system=qp.System(system.drift, [X]))
    assert qp.solve(problem, max_iterations=1).cost == qp.solve(fresh, max_iterations=1).cost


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


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"basis": qp.Splines(10**5)},
        lambda: {"basis": qp.Fourier(10**6)},
        lambda: {"system": qp.System(Z, [X] * 5000), "costs": [qp.Effort(1)]},
        lambda: {"system": qp.System(Z, [X], coefficients=lambda u, t: u.sum(), inputs=5000)},
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(parts):
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 1, samples=100)
    with pytest.raises(ValueError, match=r"\d GB"):
        qp.solve(problem.replace(**parts()), memory=8e9)
