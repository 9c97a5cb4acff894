"""kernels/cuda/stepper.cu for one pattern of matrices, and how tensors reach it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from ctypes import Structure, c_longlong
from functools import cache

import torch
from torch import Tensor

from torch_qpronto.engines.cuda import nvrtc
from torch_qpronto.engines.cuda.launch import Array, Module
from torch_qpronto.engines.cuda.pattern import Pattern

BLOCK = 128  # threads: so few that each may have all of its 255 registers
ARRAYS = ("exponents", "first", "second", "steps", "states", "costates", "out")
SIZES = ("threads", "samples", "pieces", "systems", "rows", "inputs")


class Launch(Structure):
    _fields_ = (*((name, Array) for name in ARRAYS), *((name, c_longlong) for name in SIZES))


def source(pattern: Pattern, dtype: torch.dtype) -> str:
    return nvrtc.source("stepper.cu", pattern.macros(dtype))


class Program:
    def __init__(self, pattern: Pattern, dtype: torch.dtype, device: torch.device) -> None:
        with torch.inference_mode(False):  # it outlives the mode that it was made in
            self.places = torch.tensor(pattern.places, device=device)
        self.pattern, self._dtype = pattern, dtype
        self._module = Module(source(pattern, dtype), device)

    def run(self, kernel: str, sizes: Sequence[int], arrays: Mapping[str, Tensor | None]) -> None:
        """`sizes` are those of `SIZES`, and "out" must be contiguous and of the program's type."""
        arguments = Launch(**dict(zip(SIZES, sizes, strict=True)))
        # torch's allocator orders reuse on the stream, so copies need only outlive the launch.
        held = {name: self._plain(tensor) for name, tensor in arrays.items() if tensor is not None}
        for name, tensor in held.items():
            setattr(arguments, name, Array.of(tensor))
        self._module.launch(kernel, -(-arguments.threads // BLOCK), BLOCK, arguments)

    def _plain(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.places.device, self._dtype).resolve_conj().resolve_neg().contiguous()


program_for = cache(Program)
