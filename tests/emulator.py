"""Fixtures for the CUDA kernels without a card: gpu/driver_on_cpu.cpp runs them as plain C++."""

import ctypes
import hashlib
import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from filelock import FileLock

from torch_qpronto.engines.cuda import launch, nvrtc
from torch_qpronto.solver.options import Options

FOLDER = Path(__file__).with_name("gpu")
CXX = "g++ -std=c++17 -g1 -fPIC -Wall -Wextra -Werror -x c++ -c - -o"
FOR_KERNELS = [
    *("-Og", "-nostdinc++", "-fno-exceptions", "-fno-strict-aliasing", f"-I{nvrtc.SOURCES}"),
    *("-include", FOLDER / "as_plain_cxx.h", "-Wno-unknown-pragmas", "-Wno-unused-const-variable"),
    *("-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"),
    *("-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"),  # which a card insists on
    "-fno-gnu-unique",  # or all modules would share the __shared__ arrays of inline functions
]


@pytest.fixture(scope="session")
def shared_library(tmp_path_factory):
    """Compiles a source, once for all of pytest's workers."""
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("needs GCC on Linux")
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def build(source, *flags, needs=()):
        path = folder / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                code = path.with_suffix(".o")
                subprocess.run([*CXX.split(), code, *flags], input=source.encode(), check=True)
                subprocess.run(["g++", "-shared", code, *needs, "-o", path, "-ldl"], check=True)
        return str(path)

    return build


@pytest.fixture
def emulated(shared_library, monkeypatch):
    """backend="compiled" then takes the CUDA path on the CPU, down to the calls of the driver."""

    def cubin(source, capability):
        return shared_library(source + "CALL_KERNEL\n", *FOR_KERNELS, needs=[path]).encode()

    path = shared_library((FOLDER / "driver_on_cpu.cpp").read_text(), "-O2")
    driver = ctypes.CDLL(path)  # not global, or it would stand in for a real driver in this process
    stream = SimpleNamespace(cuda_stream=0x23456789ABCD)
    card = SimpleNamespace(multi_processor_count=2)
    monkeypatch.setattr(launch, "library", lambda: driver)
    monkeypatch.setattr(nvrtc, "library", lambda: None)
    monkeypatch.setattr(nvrtc, "cubin", cubin)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(Options, "wants_cuda_kernels", property(lambda o: o.backend == "compiled"))


@pytest.fixture(params=["cpu", "cuda:0"])
def device(request):
    """Emulated, and a card if there is one."""
    if request.param == "cpu":
        request.getfixturevalue("emulated")
    elif not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return torch.device(request.param)


@pytest.fixture
def real_nvrtc(monkeypatch, tmp_path):
    """Loaded as a CUDA build of torch loads it."""
    try:
        wheel = importlib.metadata.distribution("nvidia-cuda-nvrtc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs NVRTC")
    for file in wheel.files:
        if file.name.startswith(("libnvrtc.so", "libnvrtc-builtins.so")):
            ctypes.CDLL(str(file.locate()))
    monkeypatch.setattr(torch.version, "cuda", wheel.version)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path / "hub"))
