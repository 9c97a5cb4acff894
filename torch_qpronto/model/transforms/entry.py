"""Decorators for what users call. Outside transforms they cost two checks."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch.compiler import is_compiling

from torch_qpronto._torch_private import is_transforming
from torch_qpronto.model.transforms.call import call_beneath

Function = TypeVar("Function", bound=Callable[..., Any])


def transparent(function: Function) -> Function:
    """`function`, which `torch.compile` leaves as it is and `torch.func` sees as one operation."""

    @wraps(function)
    def entry(*arguments: Any, **named: Any) -> Any:
        if is_compiling():
            return torch.compiler.disable(entry)(*arguments, **named)
        if is_transforming():
            return call_beneath(function, *arguments, **named)
        return function(*arguments, **named)

    return cast(Function, entry)


def transparent_init(initialise: Function) -> Function:
    """The same for an `__init__`."""

    @wraps(initialise)
    def entry(self: Any, *arguments: Any, **named: Any) -> None:
        if is_compiling():
            torch.compiler.disable(entry)(self, *arguments, **named)
        elif is_transforming():
            blank = type(self), vars(self)
            vars(self).update(vars(call_beneath(made, *blank, arguments, named)))
        else:
            initialise(self, *arguments, **named)

    def made(kind: type, state: dict[str, Any], arguments: Any, named: dict[str, Any]) -> Any:
        part: Any = object.__new__(kind)
        vars(part).update(state)
        initialise(part, *arguments, **named)
        return part

    return cast(Function, entry)
