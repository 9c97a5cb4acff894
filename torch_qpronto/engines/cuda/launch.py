"""Load and launch kernels through CUDA's driver, in torch's context and on its stream."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_longlong, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.cuda import nvrtc

OUT_OF_MEMORY = 2  # as a CUresult


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


class Array(ctypes.Structure):
    """The twin of kernels/cuda/array.h."""

    _fields_ = (("data", c_void_p), ("strides", c_longlong * 4))

    @classmethod
    def of(cls, tensor: Tensor) -> Array:
        """The axes after the fourth, and the last, must be contiguous."""
        strides = [tensor.stride(i) * (tensor.shape[i] > 1) for i in range(tensor.ndim - 1)]
        return cls(tensor.data_ptr(), tuple(strides[:4]))


class Module:
    """The kernels of `source`, each of which takes one structure. It stays loaded for good."""

    def __init__(self, source: str, device: torch.device) -> None:
        code = nvrtc.cubin(source, torch.cuda.get_device_capability(device))
        self._device, self._context, self._module = device, c_void_p(), c_void_p()
        card = c_int()
        _call("cuInit", 0)
        _call("cuDeviceGet", byref(card), device.index or 0)
        _call("cuDevicePrimaryCtxRetain", byref(self._context), card)  # the one that torch uses
        with self._current():
            _call("cuModuleLoadData", byref(self._module), code)

    def launch(self, name: str, blocks: int, threads: int, argument: ctypes.Structure) -> None:
        """It is queued behind torch's own work, and nothing waits for it."""
        if not blocks:
            return
        stream = c_void_p(torch.cuda.current_stream(self._device).cuda_stream)
        kernel, arguments = c_void_p(), (c_void_p * 1)(ctypes.addressof(argument))
        grid, block, shared_bytes = (blocks, 1, 1), (threads, 1, 1), 0
        with self._current():
            _call("cuModuleGetFunction", byref(kernel), self._module, name.encode())
            _call("cuLaunchKernel", kernel, *grid, *block, shared_bytes, stream, arguments, None)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The calling thread may have another card's context, or none yet."""
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent_v2", byref(c_void_p()))


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(library(), name)(*arguments):
        text = c_char_p()
        library().cuGetErrorString(code, byref(text))
        message = f"{name} failed: {(text.value or b'unknown error').decode()}."
        if code == OUT_OF_MEMORY:
            torch.cuda.empty_cache()  # the driver cannot use what torch holds in reserve
            raise torch.OutOfMemoryError(message)
        raise RuntimeError(f"{message} backend='torch' does without the CUDA kernels.")
