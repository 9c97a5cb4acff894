"""`finer`, and how a solve behaves while it moves from grid to grid."""

import pickle

import numpy as np
import pytest
import torch
from events import steps
from scipy.linalg import expm

import torch_qpronto as qp

DURATION, SAMPLES = 4.0, 12


def operators(levels, anharmonicity=-6.0):
    n = torch.arange(levels, dtype=torch.float64)
    a = n[1:].sqrt().diag(1).cdouble()
    return (anharmonicity * n * (n - 1) / 2).diag(), [a + a.T, 1j * (a.T - a)]


def transmon(levels=2, anharmonicity=-6.0, most=np.inf, **parts):
    def finer():
        return transmon(levels + 1, anharmonicity, most, **parts)

    target = qp.StateTransfer(*np.eye(levels)[:2])
    system = qp.System(*operators(levels, anharmonicity))
    parts = {"costs": [qp.Effort(1e-2)]} | parts
    return qp.Problem(
        system, target, DURATION, samples=SAMPLES, finer=finer if levels < most else None, **parts
    )


def assert_true(solution):
    """On 14 levels."""
    (drift, drives), psi = operators(14), np.eye(14)[0]
    for u in solution.controls.detach():
        hamiltonian = (drift + u[0] * drives[0] + u[1] * drives[1]).numpy()
        psi = expm(-1j * hamiltonian * float(solution.duration) / len(solution.controls)) @ psi
    assert solution.infidelity.item() == pytest.approx(1 - abs(psi[1]) ** 2, rel=0.01, abs=1e-10)


@pytest.mark.parametrize(
    "parts", [{}, {"basis": qp.Fourier(3)}, {"constraints": [qp.Bounds(-1, 1)]}]
)
def test_the_solver_adds_levels_until_the_figures_stand_still(parts):
    solution = qp.solve(transmon(**parts))
    assert solution.converged and solution.states.shape[1] == solution.resolution["levels"] > 2
    assert_true(solution)


def test_the_last_model_is_taken_as_exact():
    solution = qp.solve(transmon(most=3))
    assert solution.converged and solution.resolution == {"levels": 3}


def test_evaluate_refines():
    assert_true(qp.evaluate(transmon(), lambda t: [0.4, 0.1 * t]))


def test_a_problem_starts_where_it_last_ended():
    problem = transmon()
    first, records = qp.solve(problem), []
    again = qp.solve(problem, first, callbacks=[records.append])
    assert again.resolution == first.resolution and again.iterations <= 2
    assert float(records[0].cost) == pytest.approx(float(first.cost), rel=1e-4)


def test_all_grids_share_one_count_one_history_and_one_log(tmp_path):
    records = []
    solution = qp.solve(transmon(), callbacks=[records.append], tensorboard=tmp_path)
    count = int(solution.iterations)
    assert [record.iteration for record in records] == [*range(1, count + 1)]
    np.testing.assert_allclose(solution.history.cost, [float(each.cost) for each in records])
    assert steps(tmp_path) == [*range(1, count + 1)]
    assert len([*tmp_path.rglob("events*")]) == 1


@pytest.mark.parametrize("options", [{"max_iterations": 3}, {"callbacks": [lambda record: True]}])
def test_a_solve_that_is_cut_short_still_reports_true_figures(options):
    solution = qp.solve(transmon(), **options)
    assert solution.status in (qp.Status.MAX_ITERATIONS, qp.Status.INTERRUPTED)
    assert solution.iterations == options.get("max_iterations", 1)
    assert_true(solution)


@pytest.mark.parametrize("share", [0.1, 0.6, 0.95, 2])
def test_a_checkpoint_resumes_on_its_own_grid(share, tmp_path):
    whole = qp.solve(transmon(), max_iterations=200)
    stop, path = int(share * whole.iterations), tmp_path / "run.qpc"
    qp.solve(transmon(), checkpoint=path, max_iterations=stop)
    resumed = qp.solve(transmon(), checkpoint=path, max_iterations=200)
    assert (resumed.resolution, resumed.iterations) == (whole.resolution, whole.iterations)
    torch.testing.assert_close(resumed.controls, whole.controls)


def test_keep_ranks_the_starts_on_the_final_grid():
    everyone, kept = (qp.solve(transmon(), starts=5, keep=keep) for keep in (None, 2))
    torch.testing.assert_close(kept.cost, everyone.cost.sort().values[:2])
    torch.testing.assert_close(kept.controls, everyone.controls[kept.starts])


def test_later_waves_start_on_the_grid_of_the_first(monkeypatch):
    monkeypatch.setattr("torch_qpronto.runtime.memory.Budget.wave", lambda *_: 2)
    kept = qp.solve(transmon(), starts=6, keep=3)
    assert kept.converged.all() and len(kept.starts.unique()) == 3
    for member in kept:
        assert_true(member)


@pytest.mark.filterwarnings("ignore::torch_qpronto.GradientWarning")
def test_the_gradient_is_that_of_the_final_model():
    def cost(anharmonicity):
        return qp.solve(transmon(2, anharmonicity), lambda t: [0.4, 0], tol=1e-13).cost

    x = torch.tensor(-6.0, dtype=torch.float64, requires_grad=True)
    expected = float(cost(-5.999) - cost(-6.001)) / 2e-3
    assert abs(expected) > 1e-6  # on two levels it is zero
    assert float(torch.autograd.grad(cost(x), x)[0]) == pytest.approx(expected, rel=1e-3)
    assert float(torch.func.grad(cost)(x.detach())) == pytest.approx(expected, rel=1e-3)


def test_the_elements_of_a_vmap_end_on_one_grid():
    line = qp.Line(qp.Lowpass(0.2))
    problem = transmon(3, most=3, line=line)
    pulses = torch.tensor([0.01, 2.0]).double()[:, None, None].expand(-1, SAMPLES, 2)
    mapped = torch.func.vmap(lambda pulse: qp.evaluate(problem, pulse).infidelity)(pulses)
    torch.testing.assert_close(
        mapped, qp.evaluate(transmon(3, most=3, line=line), pulses).infidelity
    )


def test_the_layer_starts_where_its_last_call_ended():
    records = []
    layer = qp.nn.OptimalPulse(
        lambda x: transmon(2, x), warm_start=True, callbacks=[records.append]
    )
    for _ in range(2):
        records.clear()
        layer(torch.tensor(-6.0).double())
        assert_true(layer.solution)
    assert len(records) <= 2


def test_replace_changes_the_finer_models_too():
    assert_true(qp.solve(transmon().replace(duration=3.0, samples=9)))
    assert qp.solve(transmon().replace(finer=None)).resolution == {}
    with pytest.raises(ValueError, match="finer model cannot take the replaced target"):
        qp.solve(transmon().replace(target=qp.StateTransfer([0, 1], [1, 0])))


def test_the_resolution_is_stored(tmp_path):
    solution = qp.solve(transmon(), starts=2)
    solution.save(tmp_path / "a.qps")
    for copy in qp.load(tmp_path / "a.qps"), pickle.loads(pickle.dumps(solution)), solution.best():
        assert copy.resolution == solution.resolution


def test_a_model_that_never_settles_says_so():
    def drifting(size):
        system = qp.System(np.diag([0, 0.3 * (-1) ** size]), operators(2)[1])
        target = qp.StateTransfer([1, 0], [0, 1])
        return qp.Problem(system, target, 3.0, samples=4, finer=lambda: drifting(size + 1))

    with pytest.warns(qp.ReplayWarning, match="size limit"):
        solution = qp.solve(drifting(0), infidelity=1e-6)
    assert solution.status == qp.Status.UNRESOLVED and not solution.reached


@pytest.mark.parametrize(
    ("finer", "message"),
    [
        (transmon(3), "finer must be a function"),
        (lambda: 3, "finer must return a qp.Problem"),
        (lambda: transmon(3).replace(samples=24), "number of samples is 24, not 12"),
    ],
)
def test_a_bad_finer_is_named(finer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.solve(transmon().replace(finer=finer))
