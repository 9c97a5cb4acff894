"""The CUDA kernels without a card: compiled by NVRTC, and run as plain C++ against torch."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from benchmarks import cases
from benchmarks.solvers import as_problem
from solve_kinds import KINDS, X, Y, Z, assert_same_result, problem, solve_kind

import torch_qpronto as qp
from torch_qpronto.engines.compiled import parts
from torch_qpronto.engines.cuda import launch, nvrtc, program
from torch_qpronto.engines.cuda.pattern import Pattern
from torch_qpronto.engines.cuda.stepper import CudaStepper
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.solver.options import Options


def sparse_ladder(batch=()):
    generator = np.random.default_rng(0)
    up = np.diag(generator.normal(size=3) + 1j * generator.normal(size=3), 1)
    drift = 40 * np.eye(4) + generator.normal(size=(*batch, 4, 1)) * np.eye(4)
    return qp.System(drift, [up + up.conj().T, 1j * (up - up.conj().T), np.diag([1.0, 0, 0, -1])])


def carrier(u, t, p):
    return torch.stack([u[0] * (p["rate"] * t).cos(), u[0] * u[1].sin()])


def any_function(u, t):
    return torch.tensor(Z) * u[0] * u[1] + torch.tensor(Y) * (u[1] + t).cos()


LADDER_GATE = qp.Gate(X, subspace=[0, 2])
CARRIERS = qp.System(Z, [X, Y], coefficients=carrier, inputs=2, parameters={"rate": [0.5, 1, 2]})
STEPPED = {
    "sparse": lambda: problem(sparse_ladder(), LADDER_GATE),
    "long samples": lambda: problem(sparse_ladder(), LADDER_GATE, 12.0, samples=3),
    "batch": lambda: problem(sparse_ladder((2,)), LADDER_GATE, [1.0, 2.0]),
    "ensemble": lambda: problem(qp.Ensemble(sparse_ladder((3,))), LADDER_GATE),
    "decay": lambda: KINDS["open gate"]()["problem"],
    "loss": lambda: problem(qp.System(Z - 0.1j * (np.eye(2) + X), [X], hermitian=False)),
    "carriers": lambda: problem(qp.Ensemble(CARRIERS), substeps=2),
    "function": lambda: problem(qp.System.from_function(any_function, 2), substeps=2),
    "sensitivity": lambda: problem(costs=[qp.Sensitivity(Z)]),
}


def everything(stepper, instance, controls):
    curve = stepper.rollout(instance, controls)
    random = torch.Generator().manual_seed(1)
    states = curve.states[:, :-1]
    costates = torch.randn(states.shape, dtype=states.dtype, generator=random).to(states).conj()
    derivatives = stepper.derivatives(curve)
    return (
        *(curve.states, curve.cost, curve.frame.matrices, curve.steps),
        stepper.matrices(controls[:, 1:3], slice(1, 3)),
        derivatives.push(states),
        *derivatives.pull(states, costates),
    )


@pytest.mark.parametrize(
    ("name", "dtype", "size"),
    [
        *((name, torch.float64, 1.0) for name in STEPPED),
        *(("sparse", torch.float32, 1.0), ("loss", torch.float64, 0.0)),
    ],
)
@torch.no_grad()
def test_the_kernels_agree_with_torch(name, dtype, size, device):
    given = STEPPED[name]()
    instance = given.bind(given.samples, False, given.batch(dtype, device))
    random = torch.Generator().manual_seed(0)
    controls = size * torch.randn(2, given.samples, given.inputs, dtype=dtype, generator=random)
    found, expected = (
        everything(kind.of(instance, given.substeps), instance, controls.to(device))
        for kind in (CudaStepper, TorchStepper)
    )
    tolerance = 1e-10 if dtype == torch.float64 else 1e-4
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@torch.no_grad()
def test_derivatives_are_exact_where_the_exponent_vanishes(emulated):
    instance = problem(qp.System(0 * Z, [X, Y]), samples=3).bind(3, False)
    found, expected = (
        everything(kind.of(instance, 1), instance, torch.zeros(1, 3, 2, dtype=torch.float64))
        for kind in (CudaStepper, TorchStepper)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e300, 1e5])
@torch.no_grad()
def test_a_wild_pulse_gives_nan_at_once_and_harms_no_other(bad, emulated):
    instance, controls = problem().bind(12, False), torch.ones(3, 12, 2, dtype=torch.float64)
    controls[1, 4, 0] = bad
    cost = CudaStepper.of(instance, 1).rollout(instance, controls).cost
    assert cost.isnan().tolist() == [False, True, False] and cost[0] == cost[2]


@pytest.mark.parametrize(
    "kind", ["float32", "paper", "batch", "limited", "ensemble", "open gate", "nonlinear"]
)
def test_whole_solves_run_on_the_kernels(kind, emulated, monkeypatch):
    monkeypatch.setattr(parts, "is_built_in", lambda instance: False)  # as with a cost of one's own
    expected, launched, run = (
        solve_kind(kind, max_iterations=6, backend="torch"),
        set(),
        launch._call,
    )
    monkeypatch.setattr(
        launch, "_call", lambda *call: launched.add(call[-1] == b"push") or run(*call)
    )
    solution = solve_kind(kind, max_iterations=6, backend="compiled")
    assert solution.backend == "compiled" and True in launched
    assert_same_result(solution, expected)


def test_shapes_and_gradients_run_on_the_kernels(emulated):
    def optimum(backend):
        split = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        shaped = problem(qp.System(split * torch.tensor(Z), [X]), basis=qp.Fourier(3))
        shaped = shaped.replace(duration=qp.Free(3.0, 2.0, 4.0))
        solution = qp.solve(shaped, backend=backend, tol=1e-12)
        return solution.controls, torch.autograd.grad(solution.controls.square().sum(), split)

    torch.testing.assert_close(optimum("compiled"), optimum("torch"), rtol=1e-5, atol=1e-5)


def sensitive(levels):
    system = qp.System(np.eye(levels), [np.eye(levels)[::-1]])
    costs = [qp.Sensitivity(np.diag(np.arange(levels)))]
    return problem(system, qp.StateTransfer(*np.eye(2, levels)), costs=costs)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (lambda: problem(samples=None), "torchdiffeq"),
        (lambda: problem(qp.System(1e8 * Z, [X])), "radians in a sample"),
        (lambda: sensitive(40), "Sensitivity.*36 entries, and this one has 40"),
        (lambda: sensitive(19), "Sensitivity.*36 entries, and this one has 38"),
    ],
)
def test_what_the_kernels_cannot_do_is_refused(given, reason, emulated):
    with pytest.raises(ValueError, match=f"{reason}.*Use 'auto'"):
        qp.solve(given(), backend="compiled")


def test_missing_libraries_and_failing_calls_are_named(emulated, monkeypatch):
    with pytest.raises(RuntimeError, match="cuInit failed: refused"):
        launch._call("cuInit", 1)
    monkeypatch.setattr(nvrtc, "library", lambda: ctypes.CDLL("libnvrtc.so.0"))
    with pytest.raises(ValueError, match=r"missing.*libnvrtc"):
        qp.solve(problem(), backend="compiled")


def test_auto_stays_off_the_kernels():
    on_cuda = replace(Options.checked(problem()), device=torch.device("cuda:0"))
    assert not on_cuda.wants_cuda_kernels
    assert replace(on_cuda, backend="compiled").wants_cuda_kernels


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs the CUDA toolkit")
def test_the_emulated_driver_has_nvidias_signatures(tmp_path):
    source = Path(__file__).with_name("driver_on_cpu.cpp")
    subprocess.run(["nvcc", "-DWITH_CUDA_H", "-c", source, "-o", tmp_path / "driver.o"], check=True)


@pytest.mark.parametrize(
    ("given", "dtype", "capability"),
    [
        (STEPPED["sparse"], torch.complex128, (9, 0)),
        (lambda: as_problem(cases.decaying_cnot()), torch.float32, (7, 5)),
    ],
)
def test_nvrtc_compiles_the_kernels(given, dtype, capability, real_nvrtc):
    pattern = Pattern.of(given().bind(3, False).generator)
    code = nvrtc.cubin(program.source(pattern, dtype), capability)
    assert code.startswith(b"\x7fELF")
    for kernel in "exponentials", "evolve", "frames", "push", "pull", "curvature":
        assert f"\0{kernel}\0".encode() in code


def test_code_is_kept_on_disk_unless_it_is_damaged(real_nvrtc, tmp_path, monkeypatch):
    source, compiled, build = 'extern "C" __global__ void idle() {}', [], nvrtc._compiled
    monkeypatch.setattr(nvrtc, "_compiled", lambda *given: compiled.append(1) or build(*given))
    code = nvrtc.cubin(source, (9, 0))
    assert nvrtc.cubin(source, (9, 0)) == code and len(compiled) == 1
    (stored,) = (tmp_path / "qpronto").iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert nvrtc.cubin(source, (9, 0)) == code != nvrtc.cubin(source, (8, 0)) and len(compiled) == 3
    with pytest.raises(RuntimeError, match=r"(?s)cannot compile.*error"):
        nvrtc.cubin("nonsense", (9, 0))
