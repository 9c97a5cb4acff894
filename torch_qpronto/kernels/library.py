"""Load the build that suits this CPU, and call its kernels with plain pointers.

They use neither torch's C++ interface nor Python's, so one build serves every version of both.
"""

from __future__ import annotations

import ctypes
import os
import struct
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

FOLDER = Path(os.environ.get("QPRONTO_KERNELS") or Path(__file__).parent)
BUILD_LOG = "unbuilt.txt"  # where setup.py says why it built nothing
_USABLE = {"AVX512": ("avx512", "avx2", "portable"), "AVX2": ("avx2", "portable")}

# `Entry` of common/arguments.h: name, kind, value or address, number of axes, shape.
_MOST_AXES = 7
_NUMBER = struct.Struct(f"=32s8xd{8 + 8 * _MOST_AXES}x")
_POINTERS = [struct.Struct(f"=32sqQq{n}q{8 * (_MOST_AXES - n)}x") for n in range(_MOST_AXES + 1)]
_COMPLEX = (torch.complex128, "D")
_KINDS = dict.fromkeys((torch.float64, "d", *_COMPLEX), 1) | {torch.int64: 2, torch.bool: 3}
_DOUBLED = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_FUNCTION = 4
_NUMBERS = (int, float, bool)


class Arguments:
    """Named numbers, arrays, tensors and C functions, whose types and shapes the kernel checks.

    `None` is left out. A kernel writes into the arrays that are its results, so those must be
    contiguous and in double precision. The others are copied if they are not.
    """

    device_type = "cpu"  # where the kernel runs

    def __init__(self, **values: Any) -> None:
        rows, self._held = [], []  # held, so that no pointer outlives its memory
        for name, value in values.items():
            if value is None:
                continue
            if type(value) in _NUMBERS:
                rows.append(_NUMBER.pack(name.encode(), value))
                continue
            if isinstance(value, np.ndarray):
                value = np.ascontiguousarray(value)
                rows.append(_describe(name, value, value.ctypes.data, value.dtype.char))
            elif isinstance(value, Tensor):
                value = _plain(value)
                is_there = value.is_cpu if self.device_type == "cpu" else value.is_cuda
                rows.append(_describe(name, value, is_there and value.data_ptr(), value.dtype))
            elif isinstance(value, Real):
                rows.append(_NUMBER.pack(name.encode(), value))
            else:
                address = ctypes.cast(value, ctypes.c_void_p).value
                rows.append(_POINTERS[0].pack(name.encode(), _FUNCTION, address, 0))
            self._held.append(value)
        self.table = b"".join(rows)

    def __len__(self) -> int:
        return len(self.table) // _NUMBER.size


def in_double(dtype: torch.dtype) -> torch.dtype:
    return _DOUBLED.get(dtype, dtype)


def _plain(tensor: Tensor) -> Tensor:
    if tensor.dtype in _DOUBLED:
        tensor = tensor.to(_DOUBLED[tensor.dtype])
    return tensor.resolve_conj().resolve_neg().contiguous()


def _describe(name: str, array: Any, address: int, dtype: Any) -> bytes:
    shape = [*array.shape]
    if dtype not in _KINDS or not (address or 0 in shape):
        raise TypeError(f"A kernel's {name} must be doubles, int64 or bool, on its device.")
    if dtype in _COMPLEX:
        shape[-1] *= 2
    return _POINTERS[len(shape)].pack(name.encode(), _KINDS[dtype], address, len(shape), *shape)


def call(kernel: str, *arguments: Arguments) -> None:
    """Run `kernel`, without the interpreter's lock. Of two equal names, the later counts."""
    library, table = _load().library, b"".join([each.table for each in arguments])
    if library is None:
        raise RuntimeError(f"The compiled kernels are missing: {absence()}")
    outcome = getattr(library, "qpronto_" + kernel)(
        table, ctypes.c_size_t(len(table) // _NUMBER.size)
    )
    if outcome == 2:
        raise MemoryError("The kernels ran out of memory. Reduce samples, levels or the ensemble.")
    if outcome:
        raise ValueError(library.qpronto_last_error().decode())


def absence() -> str | None:
    """Why there are no kernels, or `None` if there are."""
    return _load().absence


def instruction_set() -> str | None:
    """Of the build in use: "avx512", "avx2" or "portable"."""
    return _load().instruction_set


@dataclass(frozen=True)
class _Build:
    library: ctypes.CDLL | None = None
    instruction_set: str | None = None
    absence: str | None = None


@cache
def _load() -> _Build:
    log = FOLDER / BUILD_LOG
    cause = log.read_text().strip() if log.exists() else "the package was not installed by pip"
    for name in _USABLE.get(torch.backends.cpu.get_cpu_capability(), ("portable",)):
        for path in FOLDER.glob(f"_{name}.*"):
            try:
                library = ctypes.CDLL(str(path))
            except OSError as error:
                cause = str(error)
                continue
            library.qpronto_last_error.restype = ctypes.c_char_p
            return _Build(library, name)
    return _Build(absence=f"{cause}. Install GCC or Clang, then install torch_qpronto again.")
