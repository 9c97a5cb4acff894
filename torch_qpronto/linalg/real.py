"""Complex rows as real ones, with real and imaginary parts interleaved, so that views are free."""

from __future__ import annotations

import torch
from torch import Tensor


def as_real(rows: Tensor) -> Tensor:
    """(..., d) complex to (..., 2d) real. Real rows pass through."""
    if not rows.is_complex():
        return rows
    # One call instead of three, but autograd cannot see through it.
    if torch.is_inference_mode_enabled() and rows.stride(-1) == 1 and not rows.is_conj():
        return rows.view(rows.dtype.to_real())
    return torch.view_as_real(rows.resolve_conj()).flatten(-2)


def as_native(rows: Tensor, like: Tensor) -> Tensor:
    """Undo `as_real`, if `like` is complex."""
    if not like.is_complex():
        return rows
    if not rows.is_contiguous() or rows.storage_offset() % 2:
        rows = rows.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(rows.view(*rows.shape[:-1], rows.shape[-1] // 2, 2))


def real_matrix(matrix: Tensor) -> Tensor:
    """The real matrix M' with as_real(x) @ M' = as_real(x @ M)."""
    if not matrix.is_complex():
        return matrix
    return as_real(torch.stack([matrix, 1j * matrix], -2).flatten(-3, -2))


def squared_norm(rows: Tensor, axes: int) -> Tensor:
    """The sum of squared magnitudes over the last `axes` axes."""
    return as_real(rows).square().sum(tuple(range(-axes, 0)))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
