"""Compile CUDA C++ with the NVRTC that torch's CUDA wheels bring, and keep the result on disk."""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torch_qpronto import kernels
from torch_qpronto.storage.atomic import write_atomically

SOURCES = Path(kernels.__file__).with_name("cuda")


@cache
def library() -> ctypes.CDLL:
    """By the name under which torch has loaded it."""
    major = str(torch.version.cuda).partition(".")[0]
    windows = sys.platform == "win32"
    return ctypes.CDLL(f"nvrtc64_{major}0_0.dll" if windows else f"libnvrtc.so.{major}")


def source(file: str, macros: Mapping[str, object]) -> str:
    """A file of kernels/cuda/, specialised by `macros`."""
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    return "\n".join([*lines, f"#include <{file}>  // {_digest()}", ""])


@cache
def _digest() -> str:
    """Of all that a source may include, so that stored code never outlives a change to it."""
    paths = sorted([*SOURCES.rglob("*.cu"), *SOURCES.parent.rglob("*.h")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def cubin(source: str, capability: tuple[int, int]) -> bytes:
    """Machine code for cards of that compute capability. Never fast math: NaN is a status."""
    options = ["--std=c++17", "-default-device", "--gpu-architecture=sm_{}{}".format(*capability)]
    name = hashlib.sha256(repr((source, options, _version())).encode()).hexdigest()
    path = Path(torch.hub.get_dir()).with_name("qpronto") / f"{name}.cubin"
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():  # the driver would not check
            return stored[32:]
    code = _compiled(source, [*options, f"--include-path={SOURCES}"])
    with suppress(OSError):  # without a cache, each process compiles anew
        write_atomically(path, hashlib.sha256(code).digest() + code)
    return code


def _version() -> tuple[int, int]:
    major, minor = c_int(), c_int()
    _call("nvrtcVersion", byref(major), byref(minor))
    return major.value, minor.value


def _compiled(source: str, options: list[str]) -> bytes:
    program = c_void_p()
    _call("nvrtcCreateProgram", byref(program), source.encode(), b"qpronto.cu", 0, None, None)
    try:
        words = (c_char_p * len(options))(*map(os.fsencode, options))
        if library().nvrtcCompileProgram(program, len(words), words):
            log = _result(program, "ProgramLog").decode(errors="replace").strip("\0\n")
            raise RuntimeError(f"NVRTC cannot compile the kernels. Use backend='torch'.\n{log}")
        return _result(program, "CUBIN")
    finally:
        _call("nvrtcDestroyProgram", byref(program))


def _result(program: c_void_p, kind: str) -> bytes:
    size = c_size_t()
    _call(f"nvrtcGet{kind}Size", program, byref(size))
    buffer = ctypes.create_string_buffer(size.value)
    _call(f"nvrtcGet{kind}", program, buffer)
    return buffer.raw


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(library(), name)(*arguments):
        raise RuntimeError(f"{name} failed with nvrtcResult {code}. Use backend='torch'.")
