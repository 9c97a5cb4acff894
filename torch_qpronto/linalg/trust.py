"""A kernel for a card runs only after it has agreed with plain torch on that card."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import tensors_of

TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-3}  # of the largest entry

# By a kernel's name, and all that it is compiled for.
VERDICTS: dict[tuple[Hashable, ...], bool] = {}


class SlowBackendWarning(UserWarning):
    """Plain torch runs on a card, because Triton is missing or a kernel has failed its check."""


def trusted(key: tuple[Hashable, ...], rehearse: Callable[[], tuple[Any, Any]]) -> bool:
    """Whether a kernel's result matches the reference's. `rehearse` gives both, at first use."""
    if key not in VERDICTS:
        VERDICTS[key] = (fault := _fault(rehearse)) is None
        if fault is not None:
            warnings.warn(
                f"The Triton kernel for '{key[0]}' {fault}. Plain torch runs in its place, which "
                "is slower. Pass backend='torch' to skip the kernels.",
                SlowBackendWarning,
                stacklevel=2,
            )
    return VERDICTS[key]


def made_up(like: Tensor, *shape: int) -> Tensor:
    """Numbers between −1 and 1 for a rehearsal, which leave torch's generator alone."""
    generator = torch.Generator().manual_seed(sum(shape))
    return (2 * torch.rand(shape, generator=generator, device="cpu") - 1).to(like)


def _fault(rehearse: Callable[[], tuple[Any, Any]]) -> str | None:
    try:
        with torch.no_grad():
            found, expected = map(tensors_of, rehearse())
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton has many kinds, as for a missing C compiler or an old card
        return f"cannot run here ({type(error).__name__}: {str(error).strip()[-300:]})"
    for own, true in zip(found, expected, strict=True):
        distance, size = float((own - true).abs().max()), float(true.abs().max())
        if not distance <= TOLERANCES[true.dtype.to_real()] * max(size, 1e-30):
            return f"differs from torch by {distance:.1e}, in numbers of up to {size:.1e}"
    return None
