"""kernels/cuda/stepper.cu for one size and pattern of matrices, and how tensors reach it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from ctypes import Structure, c_longlong, c_void_p
from functools import cache

import torch
from torch import Tensor

from torch_qpronto.engines.cuda import nvrtc
from torch_qpronto.engines.cuda.launch import Module

BLOCK = 128  # threads: so few that each may have all of its 255 registers
LARGEST_RADIUS = 1000  # of an exponent, since a thread's time grows with it
ARRAYS = ("exponents", "first", "second", "steps", "states", "costates", "out")
SIZES = ("threads", "samples", "pieces", "systems", "rows", "inputs")


class Array(Structure):
    _fields_ = (("data", c_void_p), ("strides", c_longlong * 3))


class Launch(Structure):
    _fields_ = (*((name, Array) for name in ARRAYS), *((name, c_longlong) for name in SIZES))


def source(pattern: Sequence[int], size: int, dtype: torch.dtype) -> str:
    """`pattern` has the rising places, in a flattened matrix, of the diagonal and the nonzeros."""
    macros = {
        "REAL": "double" if dtype.to_real() == torch.float64 else "float",
        "IS_COMPLEX": int(dtype.is_complex),
        "SIZE": size,
        "ROWS": ", ".join(str(place // size) for place in pattern),
        "COLUMNS": ", ".join(str(place % size) for place in pattern),
        "LARGEST_RADIUS": LARGEST_RADIUS,
    }
    return nvrtc.source("stepper.cu", macros)


class Program:
    def __init__(
        self, pattern: Sequence[int], size: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        with torch.inference_mode(False):  # it outlives the mode that it was made in
            self.pattern = torch.tensor(pattern, device=device)
        self._dtype, self._module = dtype, Module(source(pattern, size, dtype), device)

    def run(self, kernel: str, sizes: Sequence[int], arrays: Mapping[str, Tensor | None]) -> None:
        """`sizes` are those of `SIZES`, and "out" must be contiguous and of the program's type."""
        arguments = Launch(**dict(zip(SIZES, sizes, strict=True)))
        # torch's allocator orders reuse on the stream, so copies need only outlive the launch.
        held = {name: self._plain(tensor) for name, tensor in arrays.items() if tensor is not None}
        for name, tensor in held.items():
            strides = (tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in range(3))
            setattr(arguments, name, Array(tensor.data_ptr(), tuple(strides)))
        self._module.launch(kernel, -(-arguments.threads // BLOCK), BLOCK, arguments)

    def _plain(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.pattern.device, self._dtype).resolve_conj().resolve_neg().contiguous()


program_for = cache(Program)
