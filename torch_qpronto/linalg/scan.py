"""Recurrences along axis 1 in logarithmic depth. Vectors are rows, and matrices act on them."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity

# Below this many multiplications per member, a product's call costs more than its arithmetic.
CHEAP_PRODUCT = 1024


def suffix_products(matrices: Tensor) -> Tensor:
    """M_0 M_1 … M_last, M_1 … M_last, …, M_last, I for `matrices` (members, steps, ..., d, d).

    Pairs are merged until few are left. Those take a scan that wastes arithmetic to save calls.
    """
    members, steps, *tail = matrices.shape
    halvings = (
        steps // max(8, CHEAP_PRODUCT // (matrices.shape[2:].numel() * tail[-1]))
    ).bit_length()
    padding = 2**halvings - steps % 2**halvings
    ones = identity(tail[-1], matrices).expand(members, padding, *tail)
    products, seconds = torch.cat([ones, matrices], 1), []
    for _ in range(halvings):
        seconds.append(products[:, 1::2])
        products = products[:, ::2] @ seconds[-1]
    later = torch.cat([products[:, 1:], ones[:, :1]], 1)  # of all that follows each one
    for ahead in _doubling_shifts(later.shape[1], later.device):
        later = later @ later.index_select(1, ahead)
    for second in reversed(seconds):
        later = torch.stack([second @ later, later], 2).flatten(1, 2)
    return later[:, padding - 1 :]


def prefix_products(matrices: Tensor) -> Tensor:
    """I, M_0, M_0 M_1, …"""
    return suffix_products(matrices.flip(1).mT).flip(1).mT


@cache
def _doubling_shifts(count: int, device: torch.device) -> list[Tensor]:
    """The positions 1, 2, 4, … ahead of each, up to the last, which holds the identity."""
    with torch.inference_mode(False):  # cached tensors outlive the mode they were made in
        positions = torch.arange(count, device=device)
        reaches = (2**level for level in range(max(0, count - 2).bit_length()))
        return [(positions + reach).clamp(max=count - 1) for reach in reaches]


def accumulate(offsets: Tensor, transitions: Tensor | None) -> Tensor:
    """y_0 = o_0 and y_j = y_{j−1} A_j + o_j, with A the identity if `transitions` is `None`."""
    steps = offsets.shape[1]
    if transitions is None or steps == 1:
        return offsets.cumsum(1)
    first, second = slice(0, steps - 1, 2), slice(1, None, 2)
    odd = accumulate(
        offsets[:, first] @ transitions[:, second] + offsets[:, second],
        transitions[:, first] @ transitions[:, second],
    )
    even = odd[:, : (steps - 1) // 2] @ transitions[:, 2::2] + offsets[:, 2::2]
    return _interleave(offsets[:, :1], odd, even)


def accumulate_backward(offsets: Tensor, transitions: Tensor | None) -> Tensor:
    """y_N = o_N and y_j = y_{j+1} A_jᵀ + o_j, for N + 1 offsets and N transitions."""
    if transitions is not None:
        transitions = torch.cat([transitions, transitions[:, :1]], 1).flip(1).mT  # first is unread
    return accumulate(offsets.flip(1), transitions).flip(1)


def _interleave(first: Tensor, odd: Tensor, even: Tensor) -> Tensor:
    merged = odd.new_empty(len(odd), 1 + odd.shape[1] + even.shape[1], *odd.shape[2:])
    merged[:, :1], merged[:, 1::2], merged[:, 2::2] = first, odd, even
    return merged


def total_product(matrices: Tensor) -> Tensor:
    """The first of `suffix_products`, with half the work."""
    while (steps := matrices.shape[1]) > 1:
        pairs = matrices[:, : steps - 1 : 2] @ matrices[:, 1::2]
        matrices = torch.cat([pairs, matrices[:, -1:]], 1) if steps % 2 else pairs
    return matrices[:, 0]
