"""Numba's compiler, with a cache on disk that follows all the kernels' sources.

Numba's own cache misses an edit to an imported file. It also numbers its files through an index
that has no lock, so two processes can file one signature's code under another's name. Here each
compiled signature is one file, named by a hash of all that decides its code, and written
atomically. The folder is the one that Numba would take: `NUMBA_CACHE_DIR`, else `__pycache__`,
else the user's cache folder.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys
from numba.core.types import unliteral

Function = Callable[..., Any]


def kernel(function: Function | None = None, /, **options: Any) -> Any:
    """Compile a function that Python calls, at its first use with each signature.

    It releases the GIL, divides by zero as NumPy does, and checks no index unless
    `NUMBA_BOUNDSCHECK=1`. The result is Numba's own dispatcher, so other kernels can call it too.

    Args:
        function: The function, when used as `@kernel`. What it calls must stand in its own file
            or under `kernels/`, since only edits to those renew the cache.
        **options: Further options of `numba.njit`, as in `@kernel(fastmath={"contract"})`.
    """
    if function is None:
        return functools.partial(kernel, **options)
    settings = {"nogil": True, "pipeline_class": _KernelCompiler, **_OPTIONS, **options}
    dispatcher = numba.njit(**settings)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def inlined(function: Function | None = None, /, **options: Any) -> Any:
    """Compile a helper of kernels into each of its callers. Python cannot call it.

    LLVM does the inlining, so the helper is typed once for each signature, and not at each call.
    """
    if function is None:
        return functools.partial(inlined, **options)
    inlining = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
    dispatcher = numba.njit(**{**inlining, **_OPTIONS, **options})(function)
    # Numba would compile it anew for each constant that a caller passes.
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: typed([*map(unliteral, given)], named)
    return dispatcher


def subroutine(function: Function) -> Any:
    """Compile a larger helper once for all its calls. It borrows its arrays, and makes none."""
    return inlined(function, forceinline=False, _nrt=False)


_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _LinkedOnly(codegen.JITCodeLibrary):
    """A helper's code. Numba would optimise and assemble it, and again in each of its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:  # its vectors are explicit, so unrolling gains nothing
                function.add_function_attribute("optsize")

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Once it is final, Numba would bind it to machine code, of which it has none."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Function) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _OptimisedOnce(codegen.JITCodeLibrary):
    """A kernel's code. Numba would optimise it three times over."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Function) -> Any:
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # each collection would walk all of torch's objects
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _DiskCache(caching.NullCache):
    """The compiled signatures of one kernel. It touches no file before the kernel's first call."""

    def __init__(self, function: Function) -> None:
        self.function = function

    @functools.cached_property
    def _store(self) -> Any:
        """Numba's choice of folder and its serialiser, or None where no folder is writable."""
        with contextlib.suppress(RuntimeError):
            return caching.CompileResultCacheImpl(self.function)
        return None

    @functools.cached_property
    def _prefix(self) -> str:
        return f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}-"

    @functools.cached_property
    def _edition(self) -> str:
        own = Path(inspect.getfile(self.function)).read_bytes()
        return _digest(_shared_sources(), own, _constants(self.function.__globals__))

    def _path(self, signature: Any, codegen: Any) -> Path:
        captured = [cell.cell_contents for cell in self.function.__closure__ or ()]
        checked = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        variant = _digest(
            (self.function.__code__.co_firstlineno, captured, signature),
            (codegen.magic_tuple(), sys.implementation.cache_tag, checked),
            (numba.__version__, llvmlite.__version__, np.__version__),
        )
        folder = Path(self._store.locator.get_cache_path())
        return folder / f"{self._prefix}{self._edition}-{variant}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored code, or None, after which Numba compiles."""
        if self._store is not None:
            with contextlib.suppress(OSError):
                stored = self._path(signature, context.codegen()).read_bytes()
                checksum, payload = stored[:_DIGITS], stored[_DIGITS:]
                if checksum == _digest(payload).encode():  # LLVM aborts on damaged code
                    # Stored code needs only Numba's allocator, not its slowly loaded registries.
                    rtsys.initialize(context)
                    return self._store.rebuild(context, pickle.loads(payload))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the code, and delete what older sources left. A full disk only costs time."""
        if self._store is None or not self._store.check_cachable(compiled):
            return
        path = self._path(signature, compiled.codegen)
        payload = serialize.dumps(self._store.reduce(compiled))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        with contextlib.suppress(OSError):
            draft.write_bytes(_digest(payload).encode() + payload)
            os.replace(draft, path)
            for other in path.parent.glob(f"{self._prefix}*"):
                if self._edition not in other.name:
                    other.unlink(missing_ok=True)


_DIGITS = 16


def _digest(*parts: object) -> str:
    data = b"".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


def _constants(names: dict[str, Any]) -> list[Any]:
    """The numbers, enumerations and tuples' fields that Numba freezes, wherever they are from."""
    kinds = [each for each in names.values() if isinstance(each, type)]
    return [
        [each for each in names.values() if isinstance(each, int | float)],
        [getattr(kind, "_fields", None) or getattr(kind, "__members__", None) for kind in kinds],
    ]


@functools.cache
def _shared_sources() -> str:
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return _digest(*(path.read_bytes() for path in paths if path.parent.name != "triton"))


@functools.cache  # once in a process
def _announce() -> None:
    print("torch_qpronto: compiling kernels for this machine, and caching them.", file=sys.stderr)
