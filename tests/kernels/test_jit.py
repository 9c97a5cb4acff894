"""Kernels compile once, say so, and never run stale or damaged code."""

import importlib.util
import sys

import numba
import numpy as np
import pytest

from torch_qpronto.kernels import jit

SOURCE = """
from torch_qpronto.kernels.jit import inlined, kernel

@inlined
def shift(x):
    return x + {}

@kernel
def item(array, index):
    return shift(array[index])
"""
ARRAY = np.arange(3.0)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Define the kernel as a new process would, with a cache of its own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def define(shift=1):
        jit._announce.cache_clear()
        (tmp_path / "sample.py").write_text(SOURCE.format(shift))
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        return module.item

    yield define
    jit._announce()


def test_a_kernel_compiles_once_and_says_so(fresh, capsys):
    first = fresh()
    assert (first(ARRAY, 1), first(ARRAY.astype(int), 2)) == (2, 3)
    assert capsys.readouterr().err.count("compiling") == 1
    second = fresh()
    assert (second(ARRAY.astype(int), 2), second(ARRAY, 1)) == (3, 2)
    assert not second.stats.cache_misses and not capsys.readouterr().err


def test_an_edit_to_any_source_replaces_the_stored_code(fresh, tmp_path, monkeypatch):
    assert (fresh(1)(ARRAY, 1), fresh(5)(ARRAY, 1)) == (2, 6)
    monkeypatch.setattr(jit, "_shared_sources", lambda: "edited")
    item = fresh(5)
    assert item(ARRAY, 1) == 6 and item.stats.cache_misses
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_damaged_file_is_compiled_anew(fresh, tmp_path):
    fresh()(ARRAY, 1)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:-100])
    assert fresh()(ARRAY, 1) == 2


def test_checked_bounds_have_their_own_code(fresh, monkeypatch):
    fresh()(ARRAY, 1)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        fresh()(ARRAY, 3)


def test_a_kernel_runs_where_no_folder_is_writable(fresh, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert fresh()(ARRAY, 1) == 2


def test_a_constant_from_another_file_is_never_stale(fresh, monkeypatch):
    def shifted_by(number):
        monkeypatch.setattr(np, "some_constant", number, raising=False)
        return fresh("some_constant\nfrom numpy import some_constant")(ARRAY, 1)

    assert (shifted_by(1), shifted_by(5)) == (2, 6)
