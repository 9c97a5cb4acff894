"""A call of one of our functions, as an operation on the tensors that its arguments hold.

They lie in lists, in our own objects, and in the closures of users' functions. A closure cannot be
searched, so its tensors are found and replaced as the function uses them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_qpronto._torch_private import (
    forward_mode_levels,
    is_wrapped,
    transform_level,
    unwrapped,
)
from torch_qpronto.model.convert import is_function
from torch_qpronto.model.transforms.operation import Graph, Operation, Tensors, is_inexact

Copies = dict[int, tuple[Any, Any]]  # by id: an object, held to keep its id, and what replaces it


def call_beneath(function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    """`function(*arguments, **named)`, as the active transforms of `torch.func` want it."""
    given, inputs = (arguments, named), []

    def note(value: Any) -> Any:
        if _is_input(value):
            inputs.append(value)
        return value

    _rebuilt(given, note, {})
    unlike = []
    while True:
        call = _Call(function, given, inputs)
        try:
            outputs = call(*inputs)
        except _ClosedOver as found:  # checks call every function first, so little work is lost
            inputs.append(found.args[0])
        except _UnlikeError as error:
            # An element of a vmap has refined the problem's grid, on which all will now start.
            if error.settings in unlike:
                raise
            unlike.append(error.settings)
        else:
            return call.result(outputs)


@dataclass(frozen=True)
class _Slot:
    index: int  # of an output


class _Call(Operation):
    def __init__(self, function: Callable[..., Any], given: Any, originals: Tensors) -> None:
        super().__init__([_is_tracked(tensor) for tensor in originals])
        self.function, self.given, self.originals = function, given, originals
        self.records = torch.is_grad_enabled() or any(self.tracked)
        self.skeleton: Any = None  # the result, with slots for its new tensors
        self.slots: list[_Slot] = []
        self.kept: Copies = {}  # the parts of the arguments that it holds as they were
        self.settings: list[Any] | None = None  # its numbers and strings
        self.fills: dict[int, str] = {}  # how to lengthen the outputs that count iterations

    def record(self, inputs: Tensors) -> Graph:
        leaves = [t.detach().requires_grad_(on) for t, on in zip(inputs, self.tracked, strict=True)]
        table = {id(old): new for old, new in zip(self.originals, leaves, strict=True)}

        def plain(value: Any) -> Any:
            return _Closure(value, table) if _is_opaque(value) else table.get(id(value), value)

        copies: Copies = {}
        arguments, named = _rebuilt(self.given, plain, copies)
        with torch.set_grad_enabled(self.records):
            outputs = self._split(self.function(*arguments, **named), copies)
        still = [index for index, value in enumerate(outputs) if not value.requires_grad]
        self.constant = [i for i in still if not self._graphs or i in self.constant]
        return Graph(leaves, outputs)

    def result(self, outputs: Tensors) -> Any:
        slots = {id(slot): (slot, outputs[slot.index]) for slot in self.slots}
        return _rebuilt(self.skeleton, lambda value: value, self.kept | slots)

    def stack(self, index: int, values: Tensors) -> Tensor:
        if index in self.fills:
            length = max(value.shape[-1] for value in values)
            values = [_lengthened(value, length, self.fills[index]) for value in values]
        if len({value.shape for value in values}) > 1:
            raise ValueError(_UNLIKE)
        return super().stack(index, values)

    def _split(self, result: Any, copies: Copies) -> Tensors:
        """The new tensors of `result`. What came from the arguments goes back as it came."""
        outputs: list[Tensor] = []
        settings: list[Any] = []
        self.slots = []

        def slot(value: Any) -> Any:
            if isinstance(value, int | float | str):
                settings.append(repr(value))
            if not isinstance(value, Tensor):
                return value
            self.slots.append(_Slot(len(outputs)))
            outputs.append(value)
            return self.slots[-1]

        back = {id(new): (new, old) for old, new in copies.values()}
        self.kept = {id(old): (old, old) for old, _ in copies.values()}
        self.skeleton = _rebuilt(result, slot, back)
        if self.settings not in (None, settings):
            raise _UnlikeError(self.settings, settings)
        self.settings = settings
        history = vars(getattr(self.skeleton, "history", self)).items()
        self.fills = {each.index: name for name, each in history if isinstance(each, _Slot)}
        return outputs


_UNLIKE = (
    "Under vmap, the elements must give results of one shape and with the same settings. Pass "
    "samples=N to Problem if it is continuous, and else use its batch axes in place of vmap."
)


class _UnlikeError(ValueError):
    def __init__(self, *settings: Any) -> None:
        super().__init__(_UNLIKE)
        self.settings = settings


def _lengthened(history: Tensor, length: int, name: str) -> Tensor:
    """After the last iteration the cost and −Dg repeat, and no step is taken."""
    repeats = name in ("cost", "dg") and history.shape[-1]
    last = history[..., -1:] if repeats else history.new_zeros(*history.shape[:-1], 1)
    return torch.cat([history, last.expand(*last.shape[:-1], length - history.shape[-1])], -1)


def _rebuilt(tree: Any, replace: Callable[[Any], Any], copies: Copies) -> Any:
    """`tree` with its leaves replaced. What is shared stays shared, and unchanged parts stay."""
    if isinstance(tree, int | float | str | None):
        return replace(tree)
    if id(tree) not in copies:
        if (parts := _parts(tree)) is None:
            copy = replace(tree)
        else:
            new = {key: _rebuilt(part, replace, copies) for key, part in parts.items()}
            copy = tree if all(new[key] is parts[key] for key in new) else _like(tree, new)
        copies[id(tree)] = tree, copy
    return copies[id(tree)][1]


def _parts(tree: Any) -> dict[Any, Any] | None:
    if isinstance(tree, dict):
        return dict(tree)
    if isinstance(tree, list | tuple):
        return dict(enumerate(tree))
    ours = any(kind.__module__.startswith("torch_qpronto.") for kind in type(tree).__mro__)
    if not ours or isinstance(tree, Enum) or not hasattr(tree, "__dict__"):
        return None
    if is_dataclass(tree):
        return {field.name: getattr(tree, field.name) for field in fields(tree)}
    return dict(vars(tree))


def _like(tree: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(tree, dict):
        return parts
    if isinstance(tree, list | tuple):
        return getattr(tree, "_make", type(tree))(parts.values())
    copy = object.__new__(type(tree))
    vars(copy).update(parts)
    return copy


def _is_opaque(value: Any) -> bool:
    return is_function(value) and not isinstance(value, type)


def _is_input(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.requires_grad or is_wrapped(value))


def _is_tracked(tensor: Tensor) -> bool:
    """Whether any of the transforms, or autograd beneath them, differentiates in it."""
    forward = forward_mode_levels()
    while not (tensor.requires_grad and torch.is_grad_enabled()):
        if not is_wrapped(tensor):
            return False
        level, tensor = unwrapped(tensor)
        if level in forward:
            return is_inexact(tensor)
    return True


class _ClosedOver(BaseException):
    """A tensor that should have been an input. No `Exception`, which is blamed on the user."""


class _Closure:
    """A user's function, in which the tensors of `table` stand for those that it closes over."""

    def __init__(self, function: Callable[..., Any], table: dict[int, Tensor]) -> None:
        self.__wrapped__, self.table = function, table

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        mode = _Substitution(self.table, (arguments, named))
        with mode:
            value = self.__wrapped__(*arguments, **named)

        def plain(leaf: Any) -> Any:  # a problem's `finer` returns a problem, with more functions
            return _Closure(leaf, self.table) if _is_opaque(leaf) else mode.plain(leaf)

        return _rebuilt(value, plain, {})


class _Substitution(TorchFunctionMode):
    def __init__(self, table: dict[int, Tensor], arguments: Any) -> None:
        super().__init__()
        self.table, self.level = table, transform_level()
        self.own: Copies = {}  # the function's arguments, and what it has made of them
        _rebuilt(arguments, lambda value: value, self.own)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = _rebuilt((args, kwargs or {}), self.plain, {})
        return _rebuilt(func(*args, **kwargs), lambda value: value, self.own)

    def plain(self, value: Any) -> Any:
        if id(value) in self.table:
            return self.table[id(value)]
        # A transform inside the function makes tensors of its own, unseen.
        outside = id(value) not in self.own and transform_level() == self.level
        if outside and _is_input(value):
            raise _ClosedOver(value)
        return value
