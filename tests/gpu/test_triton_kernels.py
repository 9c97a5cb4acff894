"""The Triton kernels against torch and SciPy: on a card, or else in Triton's interpreter."""

import cProfile
from dataclasses import replace

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

import counting
from benchmarks import cases
from benchmarks.replay import solves
from benchmarks.solvers import as_problem
from scipy.linalg import expm
from solve_kinds import DOWN, LOWERING, X, Y, Z, problem
from torch.utils._python_dispatch import _disable_current_modes
from triton.runtime import KernelInterface

import torch_qpronto as qp
from torch_qpronto.engines import backend
from torch_qpronto.engines.sampled import engine, triton_stepper
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.kernels.triton import launch, propagate
from torch_qpronto.linalg import trust
from torch_qpronto.linalg.lq import triton_algebra

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the interpreter's padding


@pytest.fixture(autouse=True)
def on_triton(monkeypatch):
    monkeypatch.setattr(engine, "compiled_stepper", lambda device: triton_stepper.TritonStepper)
    monkeypatch.setattr(trust, "VERDICTS", {})


@pytest.fixture
def unchecked(monkeypatch):
    """No rehearsal, and so no way back to torch."""
    for module in triton_stepper, triton_algebra:
        monkeypatch.setattr(module, "trusted", lambda key, rehearse: True)


@pytest.fixture(autouse=True)
def one_program(monkeypatch):
    if DEVICE.type == "cpu":  # the interpreter's time goes by programs, not by threads
        monkeypatch.setattr(launch, "ROWS_AT_ONCE", 128)


def engine_of(given, dtype=torch.float64):
    instance = given.bind(given.samples, False, given.batch(dtype, DEVICE, False))
    return engine.SampledEngine.of(instance, 1, compiled=True)


def decaying(**parts):
    system = qp.System(Z / 2, [X / 2, Y / 2], jumps=[0.2 * LOWERING])
    return problem(system, qp.StateTransfer(DOWN, DOWN[::-1].copy()), **parts)


def chirped_ensemble():
    system = qp.System([Z / 2, Z + X], [X / 2, Y], coefficients=lambda u, t: u * t.cos(), inputs=2)
    return problem(qp.Ensemble(system), qp.Gate(X))


@pytest.mark.parametrize(
    ("make", "method", "mixes"),
    [
        *[(chirped_ensemble, method, False) for method in ("propagate", "linearise", "curvature")],
        *[(decaying, method, False) for method in ("steps", "linearise", "adjoint")],
        (problem, "propagate", True),
        (problem, "curvature", True),
    ],
)
@torch.no_grad()
def test_the_steppers_kernels_agree_with_torch(make, method, mixes):
    own = engine_of(make())
    found, expected = own.stepper.rehearsed(method, own.layout, not mixes, mixes)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 if mixes else 1e-11)


@pytest.mark.parametrize(
    ("decays", "method", "absent"),
    [
        *[(False, name, ()) for name in ("response", "final_response", "gradient", "strengths")],
        *[(True, name, ()) for name in ("response", "costates", "effects")],
        (False, "gramian", (True,)),
        (False, "gramian", (False,)),
        (False, "riccati", (True, False, True)),
        (True, "riccati", (False, False, False)),
    ],
)
def test_the_algebras_kernels_agree_with_torch(decays, method, absent):
    inputs = torch.zeros(1, 1, 3, 8, dtype=torch.float64, device=DEVICE)
    algebra = triton_algebra.TritonAlgebra(
        inputs, inputs.new_zeros(1, 1, 2, 2, 2) if decays else None
    )
    torch.testing.assert_close(*algebra.rehearsed(method, *absent), rtol=0, atol=1e-13)


@torch.no_grad()
def test_each_member_has_its_own_terms_and_series_and_troubles():
    drifts = np.array([Z, 30 * X + Z, Z, Z])
    own = engine_of(problem(qp.System(drifts, [Y]), samples=2, duration=1.0))
    pulses = np.array([[0, 1e-3], [5, -9], [np.nan, 1], [1, 1e9]])
    rows = own.stepper._propagate(torch.tensor(pulses, device=DEVICE)[..., None, None], own.start)
    for member in 0, 1:
        first, second = (expm(-0.5j * (drifts[member] + u * Y)) for u in pulses[member])
        np.testing.assert_allclose(rows[member, -1, 0, 0].cpu(), second @ first @ DOWN, atol=1e-13)
    assert rows[2:, -1].isnan().all()


def test_a_whole_solve_survives_the_replay(unchecked):
    case = replace(cases.qubit(), samples=6, duration=3.0)
    found = qp.solve(as_problem(case), case.guesses(2), infidelity=case.goal, device=DEVICE)
    assert found.reached.all() and all(solves(case, each) for each in found.controls.cpu().numpy())


def test_newtons_steps_with_decay_and_bounds_are_the_references(unchecked, exact_derivatives):
    given = decaying(samples=5, duration=1.0, constraints=[qp.Bounds(-3, 3)])
    near = qp.solve(given, tol=1e-4, backend="torch").controls
    found = qp.solve(given, near, max_iterations=2, device=DEVICE)
    expected = qp.solve(given, near, max_iterations=2, backend="torch")
    assert found.history.newton.any()
    torch.testing.assert_close(found.controls.cpu(), expected.controls, rtol=0, atol=1e-8)


@pytest.mark.parametrize("fault", ["differs", "cannot run"])
def test_a_kernel_that_fails_its_check_is_named_and_replaced(fault, monkeypatch):
    def broken(*given, right=propagate.propagate):
        return 1.0001 * right(*given) if fault == "differs" else 1 / 0

    monkeypatch.setattr(propagate, "propagate", broken)
    with pytest.warns(qp.SlowBackendWarning, match=f"'propagate' {fault}"):
        found = qp.evaluate(problem(), np.sin, device=DEVICE)
    torch.testing.assert_close(
        found.cost.cpu(), qp.evaluate(problem(), np.sin, backend="torch").cost
    )


def test_torch_takes_what_is_too_large():
    lower = np.diag(np.ones(19), 1)
    large = problem(qp.System(0 * lower, [lower + lower.T]), qp.StateTransfer(*np.eye(20)[:2]))
    for own in engine_of(large), engine_of(problem(qp.System(1e5 * Z, [X]))):
        weights = own.stepper.length.new_ones(1, 12, 1, 1)
        expected = TorchStepper.propagate(own.stepper, weights, own.start)
        assert not own.is_compiled and own.stepper.propagate(weights, own.start).equal(expected)


def test_without_triton_a_card_runs_torch(monkeypatch):
    monkeypatch.setattr(backend, "find_spec", lambda name: None)
    monkeypatch.setattr(backend, "_missing_kernels", backend._missing_kernels.__wrapped__)
    with pytest.warns(qp.SlowBackendWarning, match="Triton is missing"):
        assert not backend.uses_kernels("auto", problem(), torch.device("cuda"))
    with pytest.raises(ValueError, match="Triton is missing"):
        backend.uses_kernels("compiled", problem(), torch.device("cuda"))


def test_an_iteration_has_few_waits_and_launches(unchecked, monkeypatch):
    """Of Gauss and Newton's, with a step that passes. Each further trial is one more wait."""
    kernels, indexed = [], KernelInterface.__getitem__

    def counted(kernel, grid):
        def run(*given, **named):
            kernels.append(kernel)
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                indexed(kernel, grid)(*given, **named)

        return run

    def counts(iterations):
        kernels.clear()
        with counting.Counter() as counter, cProfile.Profile() as calls:
            qp.solve(given, guess, max_iterations=iterations, device=DEVICE)
        reads = [
            each for each in calls.getstats() if getattr(each.code, "co_name", "") == "to_host"
        ]
        return np.array([counter.waits + reads[0].callcount, counter.launches + len(kernels)])

    given, guess = problem(samples=3, duration=0.5, costs=[]), np.full((3, 3, 2), 3.5)
    monkeypatch.setattr(KernelInterface, "__getitem__", counted)
    monkeypatch.setattr(counting, "DOWNLOADS", ())  # on a card, `to_host` joins them into one
    counts(1)  # uploads what is constant
    waits, launches = counts(2) - counts(1)
    assert 0 < waits <= 4 and 0 < launches <= 150, (waits, launches)
