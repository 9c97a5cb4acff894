"""Recurrences along axis 1 in logarithmic depth. Vectors are rows, and matrices act on them."""

from __future__ import annotations

import torch
from torch import Tensor

# Below this many multiplications, a product's call costs more than its arithmetic.
CHEAP_PRODUCT = 8192


def prefix_products(matrices: Tensor) -> Tensor:
    """M_0, M_0 M_1, M_0 M_1 M_2, … for `matrices` (members, steps, ..., d, d)."""
    steps = matrices.shape[1]
    if steps == 1 or matrices.numel() * matrices.shape[-1] <= CHEAP_PRODUCT:
        return _prefix_products_in_few_calls(matrices)
    odd = prefix_products(matrices[:, : steps - 1 : 2] @ matrices[:, 1::2])
    return _interleave(matrices[:, :1], odd, odd[:, : (steps - 1) // 2] @ matrices[:, 2::2])


def _prefix_products_in_few_calls(products: Tensor) -> Tensor:
    reach = 1
    while reach < products.shape[1]:
        later = products[:, :-reach] @ products[:, reach:]
        products = torch.cat([products[:, :reach], later], 1)
        reach *= 2
    return products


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
    """The last of `prefix_products`, with half the work."""
    while (steps := matrices.shape[1]) > 1:
        pairs = matrices[:, : steps - 1 : 2] @ matrices[:, 1::2]
        matrices = torch.cat([pairs, matrices[:, -1:]], 1) if steps % 2 else pairs
    return matrices[:, 0]
