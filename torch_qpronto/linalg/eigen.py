"""Eigenvalues of batches of Hermitian matrices, however many there are.

cuSOLVER's batched routine takes about a megabyte of workspace for each matrix, however small, and
fails on very large batches. Some of its releases return wrong eigenvectors in complex64. In single
precision LAPACK returns NaN where the squares of small entries underflow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

WORKSPACE = 2**30  # bytes, for one call
LEAST_WORKSPACE, PER_ENTRY = 2**20, 64  # bytes, for one matrix


def eigh(matrices: Tensor) -> Sequence[Tensor]:
    """The rising eigenvalues, and the eigenvectors as columns."""
    return _decomposed(torch.linalg.eigh, matrices)


def eigvalsh(matrices: Tensor) -> Tensor:
    return _decomposed(lambda part: [torch.linalg.eigvalsh(part)], matrices)[0]


def is_costly(matrices: Tensor) -> bool:
    """Whether they would be decomposed in many calls, each of which waits for the device."""
    return matrices.is_cuda


def _decomposed(
    routine: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor
) -> Sequence[Tensor]:
    double = torch.promote_types(matrices.dtype, torch.float64)
    if not is_costly(matrices) and (matrices.dtype == double or not matrices.is_cpu):
        return routine(matrices)
    *batch, _, size = matrices.shape
    count = max(1, WORKSPACE // (LEAST_WORKSPACE * is_costly(matrices) + PER_ENTRY * size**2))
    parts = [routine(part.to(double)) for part in matrices.reshape(-1, size, size).split(count)]
    joined = map(torch.cat, zip(*parts, strict=True))
    return [
        each.to(dtype).view((*batch, *each.shape[1:]))
        for each, dtype in zip(joined, (matrices.dtype.to_real(), matrices.dtype), strict=False)
    ]
