"""The matrix-free engine's propagation by kernels/cuda/matrix_free.cu. Each call is one launch."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int, c_longlong
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.cuda import nvrtc
from torch_qpronto.engines.cuda.launch import Array, Module
from torch_qpronto.engines.cuda.slices import WARP, SlicedEntries
from torch_qpronto.engines.matrix_free.compiled import CompiledPropagators

SINGLE_PRECISION = 1e-8  # from this tolerance on, floats are good enough
MOST_THREADS = 1024
WIDEST_LOAD = 16  # bytes
SHARED_BYTES = 11 << 10, 46 << 10  # the less a block takes, the more blocks run at once
MOST_SCRATCH = 256e6  # bytes, unless a single block needs more

ARRAYS = (
    *("starts", "columns", "values", "amplitudes", "norms", "losses", "energies"),
    *("start", "sources", "steps", "pushes", "probes", "weights", "couplings"),
    *("final", "nodes", "derivatives", "readouts", "scratch"),
)
SIZES = (
    *("adjoint", "kets", "width", "systems", "rows", "cases", "samples", "pieces", "terms"),
    *("inputs", "probe_count", "coupling_count", "size"),
)


class Launch(Structure):
    _fields_ = (
        *((name, Array) for name in ARRAYS),
        *(("tolerance", c_double), ("tasks", c_longlong)),
        *((name, c_int) for name in SIZES),
    )


def source(dtype: torch.dtype, lanes: int, shared_bytes: int) -> str:
    real = "double" if dtype == torch.float64 else "float"
    macros = {"REAL": real, "IS_COMPLEX": 0, "LANES": lanes, "SHARED": shared_bytes}
    return nvrtc.source("matrix_free.cu", macros)


@cache
def _module(dtype: torch.dtype, lanes: int, shared_bytes: int, device: torch.device) -> Module:
    return Module(source(dtype, lanes, shared_bytes), device)


@dataclass(frozen=True)
class CudaPropagators(CompiledPropagators):
    entries: SlicedEntries

    def _call(self, name: str, state: Tensor, adjoint: bool, tolerance: float, **own: Any) -> None:
        entries, slices = self.entries, self.entries.directions[adjoint]
        (cases, systems, rows, width), size = state.shape, own.pop("size", 1)
        samples, pieces, _, terms = self.amplitudes.shape
        own |= {"amplitudes": self.amplitudes, "energies": entries.energies[0, :, None]}
        own |= {"norms": entries.norms[0], "losses": entries.losses[0]}
        # torch's allocator orders reuse on the stream, so copies need only outlive the launch.
        arrays = {key: _plain(tensor) for key, tensor in own.items() if tensor is not None}

        def count(key: str, axis: int) -> int:
            return arrays[key].shape[axis] if key in arrays else 0

        sizes = adjoint, self.kets, width, systems, rows, cases, samples, pieces, terms
        inputs = count("pushes" if name == "sweep" else "derivatives", 1)
        counts = inputs, count("probes", 1), count("couplings", 0), size
        launch = Launch(tolerance=tolerance, **dict(zip(SIZES, sizes + counts, strict=True)))

        dtype = torch.float32 if tolerance >= SINGLE_PRECISION else torch.float64
        # Only columns with the same G can share its loads: those of one system, in one sample.
        groups, columns = (systems, cases * rows) if name == "sweep" else (systems * samples, rows)
        lanes = _lanes(groups, columns, dtype, state.device)
        launch.tasks, vector = groups * -(-columns // lanes), size * width * lanes
        shared = next((room for room in SHARED_BYTES if 2 * vector * dtype.itemsize <= room), 0)
        each = vector * (1 if shared else 3)
        blocks = min(launch.tasks, max(1, int(MOST_SCRATCH / (each * dtype.itemsize))))
        arrays["scratch"] = state.new_empty(blocks, each, dtype=dtype)
        arrays["values"] = slices.values[0].to(dtype)
        for key, tensor in (arrays | {"starts": slices.starts, "columns": slices.columns}).items():
            setattr(launch, key, Array.of(tensor))
        _module(dtype, lanes, shared, state.device).launch(name, blocks, _threads(width), launch)


def _lanes(groups: int, columns: int, dtype: torch.dtype, device: torch.device) -> int:
    """Several columns to a block, once that leaves no multiprocessor idle."""
    lanes = WIDEST_LOAD // dtype.itemsize
    processors = torch.cuda.get_device_properties(device).multi_processor_count
    return lanes if groups * (columns // lanes) >= processors else 1


def _threads(width: int) -> int:
    """Whole warps, among which the rows are shared out evenly."""
    rounds = -(-width // MOST_THREADS)
    return -(-width // (rounds * WARP)) * WARP


def _plain(tensor: Tensor) -> Tensor:
    """In doubles, with a contiguous last axis. The results are so already, and are not copied."""
    tensor = tensor.double().resolve_neg() if tensor.is_floating_point() else tensor
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()
