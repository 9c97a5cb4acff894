"""Keep a function's scan for as long as nothing that the function can read has changed.

A scan takes thousands of calls, and every solve binds its problem several times. Python cannot tell
whether a function has changed, so all that it can reach is pickled by value, and compared. If that
fails, it is scanned each time.
"""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from torch import Tensor

LARGEST_STATE = 2**22  # bytes
LIBRARIES = {"numpy", "scipy", "torch", "qutip", "torch_qpronto", *sys.stdlib_module_names}
UNTRACEABLE = {"eval", "exec", "globals", "open", "environ", "getenv"}  # they may read anything

Result = TypeVar("Result")
_KEPT: WeakKeyDictionary[Any, tuple[bytes, Any]] = WeakKeyDictionary()  # out of pickles


def remembered(owner: object, givens: Any, scan: Callable[[], Result]) -> Result:
    """`scan()`, or the `owner`'s last result if its `givens` have the same values as then.

    Those of a function are what it closes over, and the global variables that it names.
    """
    buffer = _Bounded()
    try:
        _ByValue(buffer, protocol=5).dump(givens)
    except Exception:  # whatever the user's objects raise
        return scan()
    kept = _KEPT.get(owner)
    if kept is None or kept[0] != buffer.getvalue():
        kept = _KEPT[owner] = buffer.getvalue(), scan()
    return kept[1]


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > LARGEST_STATE:
            raise OverflowError
        return super().write(data)


class _ByValue(pickle.Pickler):
    """Its pickles are only compared, never loaded."""

    def reducer_override(self, value: Any) -> Any:
        state: Any
        if isinstance(value, Tensor):
            state = value.numpy(force=True)
        elif isinstance(value, CodeType):
            state = value.co_code, value.co_consts, value.co_names
        elif isinstance(value, ModuleType):
            state = value.__name__ if _is_library(value.__name__) else _members(value)
        elif isinstance(value, type) and not _is_library(value.__module__):
            if {"__getstate__", "__reduce__"} & vars(value).keys():  # they may leave things out
                raise TypeError
            state = value.__bases__, _members(value)
        elif isinstance(value, FunctionType) and not _is_fixed(value):
            state = _reach(value)
        elif hasattr(type(value), "cache_clear"):  # of `functools.cache`, which pickles by name
            state = value.__wrapped__
        else:
            return NotImplemented
        return object, (), state


def _members(holder: ModuleType | type) -> list[Any]:
    """Without Python's own bookkeeping."""
    items = vars(holder).items()
    return [each for name, each in items if name[:2] != "__" or isinstance(each, FunctionType)]


def _reach(function: FunctionType) -> tuple[Any, ...]:
    names = _names(function.__code__)
    if UNTRACEABLE.intersection(names):
        raise TypeError
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    named = [function.__globals__.get(name, sys.modules.get(name)) for name in names]  # or imported
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, cells, named, defaults, vars(function)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


def _is_fixed(function: FunctionType) -> bool:
    """Whether it is a library's own, and no lambda or closure, which may hold a user's values."""
    return _is_library(function.__module__) and "<" not in function.__qualname__


def _names(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
