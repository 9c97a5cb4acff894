"""What a user's function does with t, from watching its operations.

Its values at a few times would prove nothing: they can miss a short window, or a term that is zero
at the inputs that were tried.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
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
_COMPARING |= {"eq", "ne", "not_equal", "max", "min", "fmax", "fmin", "hardtanh"}
_SIGNED = {"abs", "absolute", "sign", "sgn", "signbit", "relu", "relu6", "heaviside"}
_ROUNDING = {"floor", "ceil", "round", "trunc", "fix", "floordiv", "floor_divide"}
_WRAPPING = {"remainder", "mod", "fmod", "frac"}
# These change only while their argument is smaller than so much.
_SATURATING = dict.fromkeys(("exp", "exp2", "rpow", "sigmoid", "expit", "cosh", "atan"), 16)
_SATURATING |= {"softplus": 16, "tanh": 8, "erf": 4, "erfc": 4}


class Switch(IntEnum):
    """How a number that is computed from t tells where the function has a feature."""

    SIGN = 0  # it jumps or bends where the number's sign changes
    STEP = 1  # it jumps wherever the number changes
    SOFT = 2  # a bump or an edge lies where the number is negative


@dataclass(frozen=True)
class TimeUse:
    depends: bool = False  # whether t has a part in the value
    switches: bool = False  # whether it is compared with anything, or rounded
    channels: int = 0  # the number of its `switch_values`

    @classmethod
    def of(cls, function: BoundFunction, *arguments: Tensor) -> TimeUse:
        """From one call with one member's `arguments`, of which t is the last."""
        depends, follower = _followed(function, arguments, -1)
        kinds = follower.kinds
        return cls(depends, any(kind != Switch.SOFT for kind in kinds), len(kinds))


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


def switch_values(kinds: list[Switch], function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """From f(..., t) to the numbers that tell where it has features, such as t − a for t > a.

    A call fills in their `kinds`.
    """

    def values(*arguments: Tensor) -> Tensor:
        with _Follower(arguments[-1]) as follower:
            function(*arguments)
        kinds[:], time = follower.kinds, arguments[-1]
        return torch.cat(
            [time[None][:0], *(each.flatten().to(time) for _, each in follower.switches)]
        )

    return values


class _Follower(TorchFunctionMode):
    """Keeps track of the tensors that are computed from t, or from another argument."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self.timed = {id(time): time}  # holding a tensor keeps its id taken
        self.switches: list[tuple[Switch, Tensor]] = []
        self.lost = False  # whether t went where it cannot be followed

    @property
    def kinds(self) -> list[Switch]:
        return [kind for kind, values in self.switches for _ in range(values.numel())]

    def follows(self, value: Any) -> bool:
        return any(id(leaf) in self.timed for leaf in tree_leaves(value))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "").strip("_")
        is_blind = name in _BLIND or (name == "get" and not isinstance(result, Tensor))
        if is_blind or not self.follows((args, kwargs)):
            return result
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        self.timed |= {id(tensor): tensor for tensor in tensors}
        # Writing into a view, or turning t into a number or an array.
        self.lost |= bool(args) and result is args[0] and getattr(result, "_base", None) is not None
        self.lost |= not tensors
        if args and isinstance(args[0], Tensor) and isinstance(result, Tensor):
            self.switches += _switches(name.removeprefix("special_"), args, kwargs or {}, result)
        return result


def _switches(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any], result: Tensor
) -> list[tuple[Switch, Tensor]]:
    first, others = args[0], [each for each in (*args[1:], *kwargs.values()) if each is not None]
    if name in _SATURATING:
        return [(Switch.SOFT, first.real.abs() / _SATURATING[name] - 1)]
    if first.is_complex():
        return []
    if name in ("max", "min") and not any(isinstance(other, Tensor) for other in others):
        return []  # over an axis
    if name == "isclose":
        given = dict(zip(("other", "rtol", "atol"), args[1:], strict=False)) | kwargs
        allowed = given.get("atol", 1e-8) + given.get("rtol", 1e-5) * given["other"].abs()
        return [(Switch.SIGN, first - given["other"] + side * allowed) for side in (-1, 1)]
    if name in _COMPARING | _SIGNED:
        return [(Switch.SIGN, 1.0 * first - 1.0 * o) for o in ([0] if name in _SIGNED else others)]
    if name in _WRAPPING:
        return [(Switch.STEP, ((first - result) / (others or [1])[0]).round())]
    # As from `long`, `searchsorted` and `bucketize`.
    is_index = first.is_floating_point() and result.dtype in (torch.int32, torch.int64)
    is_rounded = name in _ROUNDING or kwargs.get("rounding_mode") is not None
    return [(Switch.STEP, result.clone())] if is_index or is_rounded else []
