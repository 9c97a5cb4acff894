"""The matrix-free CUDA kernels against torch and SciPy: emulated, and on a card if there is one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from benchmarks.sparse import SparseCase, infidelity_and_gradient, replay
from counting import Counter
from dense_reference import Twin
from solve_kinds import X, Z, problem
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.driver import scoring
from torch_qpronto.engines.cuda import launch, nvrtc, sweeps
from torch_qpronto.engines.matrix_free import choice
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.matrix_free.interface import Sweep
from torch_qpronto.engines.matrix_free.no_jump import NoJump
from torch_qpronto.engines.matrix_free.routes import Route, Shape
from torch_qpronto.examples.operators import ket
from torch_qpronto.results.lazy import Pending
from torch_qpronto.solver.options import Options

needs_card = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture
def launches(monkeypatch):
    """The name and the blocks of each."""
    made, run = [], launch.Module.launch
    monkeypatch.setattr(launch.Module, "launch", lambda *a: made.append(a[1:3]) or run(*a))
    return made


def normal(device, *shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.float64, generator=generator).to(device)


def flow_of(given, device):
    bound = given.bind(given.samples, False, given.batch(device=device, matrix_free=True))
    engine = MatrixFreeEngine.of(bound, given.substeps, False, cuda=True)
    flow = engine._flow(normal(device, 1, given.samples, given.inputs))
    return flow, flow.entries.values.shape[1], bound.initial.shape[-1] * (2 - given.space.mixed)


def cavity(levels, decay=False, samples=2):
    return qp.examples.cavity_cat(samples, levels, decay).problem.replace(duration=0.02)


SYSTEMS = {
    "three warps": lambda: cavity(19),
    "jumps": lambda: cavity(3, decay=True),
    "loss": lambda: Twin(decay="drift", samples=2, duration=30.0).problem,
    "pieces of an ensemble": lambda: Twin(controls="carried", systems=2, samples=2).problem,
    "long samples": lambda: Twin(levels=2, samples=1, duration=70.0).problem,
    "no drift": lambda: problem(qp.System(0 * Z, [X]), samples=2),
}


def assert_sweep_agrees(given, device, cases, rows, adjoint, tolerance=1e-16):
    flow, systems, width = flow_of(given, device)
    state, n = (systems, rows, width), given.samples
    shapes = (cases, 1, rows, width), (cases, n + 1, *state), (cases, n, 2), (n, 2, *state)
    arrays = (normal(device, *shape) for shape in (*shapes, (n, 4, *state)))
    sweep = Sweep(adjoint, *arrays, keeps_nodes=True)
    found = flow.propagators.sweep(replace(sweep, tolerance=tolerance))
    assert_close(found, flow.differentiable.sweep(sweep), rtol=0, atol=max(1e-11, 1e3 * tolerance))


def assert_jets_agree(given, device, rows, adjoint, tolerance=1e-16):
    flow, systems, width = flow_of(given, device)
    leading, count = flow.amplitudes.shape[:4], flow.amplitudes.shape[4]
    couplings = flow.couplings(*(normal(device, *leading, *m, count) for m in ([2], [2, 2])))
    start, probes = normal(device, 2, given.samples, systems, rows, width)
    found = flow.propagators.jets(start, couplings, adjoint, probes, tolerance)
    for own, expected in zip(
        found, flow.differentiable.jets(start, couplings, adjoint, probes), strict=True
    ):
        assert (own - expected).abs().max() < max(1e-12, 100 * tolerance) * expected.abs().max()


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("adjoint", [False, True])
def test_sweeps_and_jets_agree_with_torch(name, adjoint, device):
    assert_sweep_agrees(SYSTEMS[name](), device, 1, 1, adjoint)
    assert_jets_agree(SYSTEMS[name](), device, 1, adjoint)


@pytest.mark.parametrize(("tolerance", "shared"), [(1e-16, ()), (1e-7, sweeps.SHARED_BYTES)])
def test_few_blocks_of_few_threads_share_out_many_columns(
    tolerance, shared, device, launches, monkeypatch
):
    monkeypatch.setattr(sweeps, "_lanes", lambda *given: sweeps.WIDEST_LOAD // given[2].itemsize)
    monkeypatch.setattr(sweeps, "SHARED_BYTES", shared)
    monkeypatch.setattr(sweeps, "MOST_THREADS", 64)
    monkeypatch.setattr(sweeps, "MOST_SCRATCH", 3000)
    assert_sweep_agrees(cavity(19), device, 3, 3, True, tolerance)
    assert_jets_agree(cavity(19), device, 5, False, tolerance)
    assert all(blocks <= 2 for _, blocks in launches)


def test_each_case_joins_at_its_own_sample_in_one_launch_and_without_waiting(device, launches):
    flow, _, width = flow_of(cavity(4, samples=5), device)
    steps = torch.eye(5, dtype=torch.float64, device=device)[..., None]
    pushes, probes = normal(device, 2, 1, 1, width, 5).permute(0, 4, 1, 2, 3)[:, :, None]
    sweep = Sweep(steps=steps, pushes=pushes, probes=probes)
    with Counter() as counter:
        found = flow.propagators.sweep(sweep)
    assert [name for name, _ in launches] == ["sweep"] and counter.waits == 0
    assert_close(found[::2], flow.differentiable.sweep(sweep)[::2], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"drift": [0.9, 1.1], "ensemble": True, "duration": [1.0, 2.0]},
        {"drift": [[0.5, 1.0], [1.5, 2.0]], "ensemble": True},
    ],
)
def test_all_members_are_rolled_out_in_one_launch(changes, device, launches):
    given = ladder(**changes)
    pulses = normal(device, 3, *given.batch_shape, 3, 1).requires_grad_()

    def scores(backend):
        solution = qp.evaluate(given, pulses, backend=backend, device=device)
        return solution.states, torch.autograd.grad(solution.cost.sum(), pulses)

    assert_close(scores("compiled"), scores("torch"))
    assert [name for name, _ in launches].count("sweep") == 2  # and one for the costates


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e300, 1e12])
def test_a_wild_pulse_gives_nan_at_once_and_harms_no_other(bad, device):
    given = cavity(3)
    bound = given.bind(2, False, given.batch(device=device, matrix_free=True))
    controls = torch.ones(3, 2, given.inputs, dtype=torch.float64, device=device)
    controls[1, 0, 0] = bad
    cost = MatrixFreeEngine.of(bound, 1, False, cuda=True).rollout(controls).cost
    assert cost.isnan().tolist() == [False, True, False] and cost[0] == cost[2]


@pytest.mark.parametrize(
    "example", [lambda: qp.examples.spin_ring(spins=12), qp.examples.coupled_cnot]
)
def test_a_large_system_scores_as_in_scipy(example, device, launches):
    given = example().problem.replace(duration=0.1, samples=2)
    pulse = normal("cpu", 2, given.inputs).numpy()
    solution = qp.evaluate(given, pulse, backend="compiled", device=device)
    assert solution.backend == "compiled" and launches
    expected = replay(SparseCase.of(given), pulse)
    assert float(solution.infidelity) == pytest.approx(expected, abs=1e-12)


def test_the_gradient_is_scipys(device):
    given = cavity(40, samples=3)
    pulse = normal("cpu", 3, given.inputs).mul(5).requires_grad_()
    qp.evaluate(given, pulse, backend="compiled", device=device).infidelity.backward()
    _, expected = infidelity_and_gradient(SparseCase.of(given), pulse.detach().numpy())
    assert_close(pulse.grad.numpy(), expected, rtol=0, atol=1e-12)


def ladder(levels=37, jumps=0, drift=1.0, **more):
    """Just too large for the dense kernels, as it is with 7 levels and a jump."""
    down, unit = np.eye(levels, k=1), torch.tensor(np.diag([0.1, 0] + [3] * (levels - 2)))
    energies = torch.as_tensor(drift)[..., None, None] * unit
    system = qp.System(energies, [0.4 * (down + down.T)], jumps=[0.1 * down] * jumps)
    system = qp.Ensemble(system) if more.pop("ensemble", False) else system
    target = qp.StateTransfer(ket(0, levels), ket(1, levels))
    return problem(system, target, **{"duration": 4.0, "samples": 3} | more)


FEATURES = {
    "limits": lambda: ladder(constraints=[qp.Bounds(-1.05, 1.05), qp.SlewLimit(1.0)]),
    "running costs": lambda: ladder(costs=[qp.Population([2], 0.2), qp.Smoothness(0.01)]),
    "ensemble": lambda: ladder(drift=[0.9, 1.1], ensemble=True),
    "batch": lambda: ladder(drift=[0.9, 1.1]),
    "shape": lambda: ladder(basis=qp.Fourier(1), duration=qp.Free(4.0, 3.0, 5.0)),
    "line": lambda: ladder(line=qp.Line(qp.Lowpass(0.5), oversample=2)),
    "decay": lambda: ladder(7, jumps=1),
}


def on_kernels(given, device, **options):
    return qp.solve(given, np.ones((3, 1)), backend="compiled", device=device, **options)


def on_dense_torch(given, monkeypatch, **options):
    monkeypatch.setattr(choice, "is_cheaper", lambda *_: False)
    return qp.solve(given, np.ones((3, 1)), backend="torch", **options)


@pytest.mark.parametrize("name", FEATURES)
def test_a_solve_finds_the_dense_engines_optimum(name, device, launches, monkeypatch):
    found = on_kernels(FEATURES[name](), device)
    assert found.converged.all() and {name for name, _ in launches} == {"sweep", "jets"}
    expected = on_dense_torch(FEATURES[name](), monkeypatch)
    assert_close(found.cost.cpu(), expected.cost, rtol=1e-6, atol=0)


def test_kets_guide_the_steps_with_decay_in_float32(device, monkeypatch):
    given, guided, hessian = ladder(7, jumps=1), [], NoJump.hessian
    expected = on_dense_torch(given, monkeypatch)
    monkeypatch.setattr(Shape, "products_worth_trying", 8)
    monkeypatch.setattr(NoJump, "hessian", lambda *a: guided.append(a[0]) or hessian(*a))
    with torch.device("meta"):
        found = on_kernels(given, device, dtype=torch.float32)
    assert isinstance(guided[0].flow.without_jumps().propagators, sweeps.CudaPropagators)
    assert float(found.cost) == pytest.approx(float(expected.cost), rel=1e-4)


def test_conjugate_gradients_in_float32_whatever_the_default_device(device, monkeypatch):
    given, expected = ladder(), on_dense_torch(ladder(), monkeypatch)
    monkeypatch.setattr(Shape, "route", lambda _: Route.CONJUGATE_GRADIENTS)
    with torch.device("meta"):
        found = on_kernels(given, device, dtype=torch.float32)
    assert float(found.cost) == pytest.approx(float(expected.cost), rel=1e-4)


def test_gradients_of_the_optimum(device, monkeypatch):
    drift = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    found, expected = (
        torch.autograd.grad(solution.cost + solution.controls.sum(), drift)
        for solution in (
            on_kernels(ladder(drift=drift), device),
            on_dense_torch(ladder(drift=drift), monkeypatch),
        )
    )
    assert_close(found, expected, rtol=1e-5, atol=0)


def test_a_checkpoint_resumes_and_states_come_on_demand(device, tmp_path, monkeypatch):
    whole, path = on_kernels(ladder(), device, max_iterations=2), tmp_path / "run.qpc"
    on_kernels(ladder(), device, max_iterations=1, checkpoint=path)
    monkeypatch.setattr(scoring, "LARGEST_KEPT", 0)
    resumed = on_kernels(ladder(), device, max_iterations=2, checkpoint=path)
    assert isinstance(vars(resumed)["states"], Pending)
    assert_close(resumed.states, whole.states)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (lambda: ladder(36), False),
        (lambda: ladder(37), True),
        (lambda: ladder(6, jumps=1), False),
        (lambda: ladder(7, jumps=1), True),
        (lambda: ladder(3, drift=62.0), False),
        (lambda: ladder(3, drift=63.0), True),
    ],
)
def test_the_sweeps_take_over_where_the_dense_kernels_end(given, expected):
    options = replace(Options.checked(given(), backend="compiled"), device=torch.device("cuda:0"))
    assert options.is_matrix_free(given()) == expected


def test_auto_stays_off_them(device, launches):
    qp.evaluate(cavity(60), np.ones((2, 4)), device=device)
    assert not launches


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (ladder, {"method": "paper"}, "the paper's regulators"),
        (lambda: ladder(drift=1e7), {}, "a drift that turns"),
    ],
)
def test_what_needs_dense_propagators_is_refused(given, options, cause, device):
    with pytest.raises(ValueError, match=f"{cause}.*this one has 37. Use 'auto'"):
        on_kernels(given(), device, **options)


@pytest.mark.parametrize(
    ("variant", "capability"),
    [((torch.float64, 1, max(sweeps.SHARED_BYTES)), (9, 0)), ((torch.float32, 4, 0), (7, 5))],
)
def test_nvrtc_compiles_the_kernels(variant, capability, real_nvrtc):
    code = nvrtc.cubin(sweeps.source(*variant), capability)
    assert code.startswith(b"\x7fELF") and b"\0sweep\0" in code and b"\0jets\0" in code


@needs_card
@pytest.mark.parametrize("spins", [10, 12])
def test_a_card_solves_the_spin_ring(spins):
    example = qp.examples.spin_ring(spins=spins)
    solution = example.solve(backend="compiled", device="cuda")
    error = replay(SparseCase.of(example.problem), solution.controls.cpu().numpy())
    assert solution.reached and error == pytest.approx(float(solution.infidelity), abs=1e-10)


@needs_card
@pytest.mark.parametrize("tolerance", [1e-16, 1e-7])
def test_a_card_sweeps_thousands_of_columns(tolerance):
    given = qp.examples.coupled_cnot().problem.replace(duration=0.5, samples=20)
    assert_sweep_agrees(given, torch.device("cuda:0"), 100, 16, True, tolerance)
    assert_jets_agree(given, torch.device("cuda:0"), 32, True, tolerance)
