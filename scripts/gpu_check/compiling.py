"""Compile the kernels for a card that need not be there, and read what they would use of it."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from benchmarks.case import Case
from benchmarks.solvers import as_problem
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.sampled.triton_stepper import TritonStepper
from torch_qpronto.linalg.lq.triton_algebra import TritonAlgebra


class Built(NamedTuple):
    name: str
    seconds: float
    registers: int  # of a thread
    stack: int  # bytes that they spill into
    shared: int  # bytes, of a program


@contextmanager
def compiling(capability: int) -> Iterator[list[Built]]:
    """Within it, a launch compiles its kernel anew and adds to the list, and runs nothing."""
    built: list[Built] = []

    def build(function: Any, *arguments: Any, grid: Any, warmup: bool, **named: Any) -> None:
        given, start = dict(zip(function.arg_names, arguments, strict=False)), _cpu_seconds()
        constants = {name: named.pop(name) for name in function.arg_names if name in named}
        constants |= {name: None for name, value in given.items() if value is None}
        kinds = {
            n: "constexpr" if n in constants else mangle_type(given[n]) for n in function.arg_names
        }
        source = triton.compiler.ASTSource(function, kinds, constants)
        kernel = triton.compile(source, GPUTarget("cuda", capability, 32), named)
        seconds, usage = _cpu_seconds() - start, _usage(kernel.asm["cubin"])
        name = (
            function.__module__.rpartition(".")[2]
            + function.__name__
            + str(constants.get("ORDER", ""))
        )
        built.append(Built(name, seconds, *usage, kernel.metadata.shared))

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict("os.environ", TRITON_CACHE_DIR=folder),
        patch.object(triton.JITFunction, "run", build),
    ):
        yield built


def launch_dynamics(case: Case, methods: tuple[str, ...], mixes: bool = False) -> None:
    """These methods of the stepper, for the terms of `case`."""
    problem = as_problem(case)
    batch = problem.batch(torch.float64, torch.device("cpu"), False)
    engine = SampledEngine.of(problem.bind(case.samples, False, batch))
    stepper = TritonStepper(engine.stepper.generator, engine.stepper.length, 1)
    for method in methods:
        stepper.rehearsed(method, engine.layout, False, mixes)


def launch_algebra(inputs: int, states: int, decays: bool) -> None:
    """The kernels of a Gauss–Newton and a Newton step."""
    effects = torch.zeros(1, 1, inputs, states, dtype=torch.float64)
    algebra = TritonAlgebra(effects, effects.new_zeros(1, 1, 1, states, states) if decays else None)
    for method in ("response", "costates", "effects") if decays else ("response", "strengths"):
        algebra.rehearsed(method)
    algebra.rehearsed("gramian", not decays)
    algebra.rehearsed("riccati", not decays, False, True)


def for_case(case: Case, capability: int) -> list[Built]:
    """Every kernel that a solve of `case` may launch in double precision."""
    levels, kets = case.initial.shape
    inputs, decays = case.guess(0).shape[1], bool(case.jumps)
    with compiling(capability) as built, torch.no_grad():
        launch_dynamics(case, ("propagate", "linearise", "curvature"))
        launch_algebra(inputs, levels**2 if decays else kets * (2 * levels - kets), decays)
    return built


def _usage(binary: bytes) -> list[int]:
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.check_output(command, text=True)
    return [int(re.findall(rf"{name}:(\d+)", report)[-1]) for name in ("REG", "STACK")]


def _cpu_seconds() -> float:
    """With those of the assembler, which is another process."""
    return sum(os.times()[:4])
