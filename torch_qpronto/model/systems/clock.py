"""What a user's function does with t, from watching its operations.

Its values at a few times would prove nothing: they can miss a short window, or a term that is zero
at the inputs that were tried.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_qpronto.model.function import BoundFunction, called

# These read only a tensor's shape, precision or device.
_BLIND = {"ones_like", "zeros_like", "new_ones", "new_zeros", "dim", "size", "numel", "len"}
_BLIND |= {"is_complex", "is_floating_point", "is_inference"}


def uses_time(function: BoundFunction, controls: Tensor, time: Tensor) -> bool:
    """Whether t has a part in the value of f(u, t), for one member's `controls` and `time`."""
    with torch.no_grad(), torch.inference_mode(False):
        arguments = [each.to(function.precision, copy=True) for each in (controls, time)]
        named = function.parameters
        extra = [] if named is None else [{name: rows[0, 0] for name, rows in named.items()}]
        with _Follower(arguments[1]) as follower:
            value = called(function.function, *arguments, *extra)
    return follower.lost or follower.follows(value)


class _Follower(TorchFunctionMode):
    """Keeps track of the tensors that are computed from t."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self.timed = {id(time): time}  # holding a tensor keeps its id taken
        self.lost = False  # whether t went where it cannot be followed

    def follows(self, value: Any) -> bool:
        return any(id(leaf) in self.timed for leaf in tree_leaves(value))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if name.strip("_") in _BLIND or not self.follows((args, kwargs)):
            return result
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        self.timed |= {id(tensor): tensor for tensor in tensors}
        in_place = any(tensor._base is not None and tensor is args[0] for tensor in tensors if args)
        self.lost |= in_place or not (tensors or name == "__get__")
        return result
