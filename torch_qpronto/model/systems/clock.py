"""What a user's function does with t, from watching its operations.

Its values at a few times would prove nothing: they can miss a short window, or a term that is zero
at the inputs that were tried.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_qpronto._torch_private import tree_leaves
from torch_qpronto.model.function import BoundFunction, called
from torch_qpronto.model.promotion import with_precision

# These read only a tensor's shape, precision or device.
_BLIND = {"ones_like", "zeros_like", "new_ones", "new_zeros", "dim", "size", "numel", "len"}
_BLIND |= {"is_complex", "is_floating_point", "is_inference"}
# These jump or bend where their first argument meets another, or else zero.
_COMPARING = {"gt", "lt", "ge", "le", "greater", "less", "greater_equal", "less_equal"}
_COMPARING |= {"maximum", "minimum", "clamp", "clip", "clamp_min", "clamp_max"}
_SIGNED = {"abs", "absolute", "sign", "sgn", "signbit", "relu", "heaviside"}


@dataclass(frozen=True)
class TimeUse:
    depends: bool = False  # whether t has a part in the value
    switches: bool = False  # whether it is compared with anything

    @classmethod
    def of(cls, function: BoundFunction, controls: Tensor, time: Tensor) -> TimeUse:
        """Of f(u, t), from one call with one member's `controls` and `time`."""
        depends, follower = _followed(function, (controls, time), 1)
        return cls(depends, bool(follower.switches))


def uses_argument(function: BoundFunction, arguments: tuple[Tensor, ...], place: int) -> bool:
    """Whether the one of one member's `arguments` at this `place` has a part in the value."""
    return _followed(function, arguments, place)[0]


def _followed(
    function: BoundFunction, arguments: tuple[Tensor, ...], place: int
) -> tuple[bool, _Follower]:
    with torch.no_grad(), torch.inference_mode(False):
        own = [
            each.to(with_precision(each.dtype, function.precision), copy=True) for each in arguments
        ]
        named = function.parameters
        extra = [] if named is None else [{name: rows[0, 0] for name, rows in named.items()}]
        with _Follower(own[place]) as follower:
            value = called(function.function, *own, *extra)
    return follower.lost or follower.follows(value), follower


def switch_values(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """From f(u, t) to the numbers at whose zeros it jumps or bends, such as t − a for t > a."""

    def values(controls: Tensor, time: Tensor) -> Tensor:
        with _Follower(time) as follower:
            function(controls, time)
        return torch.cat([each.flatten().to(time.dtype) for each in (time, *follower.switches)])

    return values


class _Follower(TorchFunctionMode):
    """Keeps track of the tensors that are computed from t, or from another argument."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self.timed = {id(time): time}  # holding a tensor keeps its id taken
        self.switches: list[Tensor] = []
        self.lost = False  # whether t went where it cannot be followed

    def follows(self, value: Any) -> bool:
        return any(id(leaf) in self.timed for leaf in tree_leaves(value))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "").strip("_")
        if name in _BLIND or not self.follows((args, kwargs)):
            return result
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        self.timed |= {id(tensor): tensor for tensor in tensors}
        # Writing into a view, or turning t into a number or an array.
        self.lost |= bool(args) and result is args[0] and getattr(result, "_base", None) is not None
        self.lost |= not tensors and name != "get"
        if args and name in _COMPARING | _SIGNED and args[0].is_floating_point():
            others = [0] if name in _SIGNED else [*args[1:], *(kwargs or {}).values()]
            self.switches += [args[0] - other for other in others if other is not None]
        return result
