"""Keep a function's scan for as long as nothing that the function can read has changed."""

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
        elif isinstance(value, ModuleType) and _is_library(value.__name__):
            state = value.__name__
        elif isinstance(value, type) and not _is_library(value.__module__):
            names = [name for name in vars(value) if name == "__call__" or name[:2] != "__"]
            state = value.__bases__, [vars(value)[name] for name in names]
        elif isinstance(value, FunctionType) and not _is_fixed(value):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            named = [value.__globals__.get(name) for name in _names(value.__code__)]
            defaults = value.__defaults__, value.__kwdefaults__
            state = value.__code__, cells, named, defaults, vars(value)
        else:
            return NotImplemented
        return object, (), state


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


def _is_fixed(function: FunctionType) -> bool:
    return _is_library(function.__module__) and "<" not in function.__qualname__


def _names(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
