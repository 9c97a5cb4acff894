"""Between tensors on any device, and contiguous NumPy arrays of doubles on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]


def as_array(tensor: Tensor) -> Array:
    """A view, where one will do. A complex number becomes two neighbouring reals."""
    try:
        array = tensor.numpy()  # which is twice as quick
    except (RuntimeError, TypeError):
        array = tensor.numpy(force=True)
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array, np.complex128).view(np.float64)
    return np.ascontiguousarray(array, np.float64)


def to_host(*tensors: Tensor | None) -> list[Any]:
    """Several real tensors, for one wait on their device. `None` stays."""
    given = [tensor for tensor in tensors if tensor is not None]
    if not given or given[0].is_cpu:
        return [None if tensor is None else as_array(tensor) for tensor in tensors]
    joined = as_array(torch.cat([tensor.detach().flatten() for tensor in given]))
    parts = iter(np.split(joined, np.cumsum([tensor.numel() for tensor in given])))
    return [None if tensor is None else next(parts).reshape(tensor.shape) for tensor in tensors]


def as_tensor(array: Array, like: Tensor) -> Tensor:
    """Undo `as_array`, with the type and device of `like`. It may share the array's memory."""
    dtype = like.dtype
    tensor = torch.from_numpy(array.view(np.complex128) if dtype.is_complex else array)
    if dtype is not torch.float64 and dtype is not torch.complex128:
        tensor = tensor.to(dtype)
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=True)


def to_device(array: Array, like: Tensor) -> Tensor:
    """A copy of real numbers, with the type and device of `like`."""
    return as_tensor(array.astype(np.float64), like)
