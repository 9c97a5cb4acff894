"""The emulator finds the faults that only a card's parallel threads would show."""

import ctypes

import pytest
import torch

from torch_qpronto.engines.cuda.launch import Module

SOURCE = """struct Launch { double* x; };
#define KERNEL(name) extern "C" __global__ void name(const Launch given)
KERNEL(rotate) {
  const double next = given.x[(threadIdx.x + 1) % blockDim.x];
  __syncthreads();
  given.x[threadIdx.x] = next + 100 * __shfl_xor_sync(~0u, next, 2);
}
KERNEL(read_late) { given.x[threadIdx.x] = given.x[threadIdx.x / 2]; }
KERNEL(write_early) { given.x[threadIdx.x] = given.x[3]; }
KERNEL(trust_a_shuffle) {
  given.x[threadIdx.x] = 1;
  given.x[threadIdx.x ^ 1] = __shfl_xor_sync(~0u, 1, 1);
}
KERNEL(part) { if (threadIdx.x && given.x) __syncthreads(); }
"""


class Launch(ctypes.Structure):
    _fields_ = (("x", ctypes.c_void_p),)


def run(kernel):
    x = torch.arange(4.0, dtype=torch.float64)
    Module(SOURCE, torch.device("cpu")).launch(kernel, 1, 4, Launch(x.data_ptr()))
    return x.tolist()


def test_threads_meet_at_barriers_and_shuffles(emulated):
    assert run("rotate") == [301, 2, 103, 200]


@pytest.mark.parametrize("kernel", ["read_late", "write_early", "trust_a_shuffle", "part"])
def test_faults_are_found(kernel, emulated):
    with pytest.raises(RuntimeError, match="threads part" if kernel == "part" else "threads race"):
        run(kernel)


def test_other_libraries_cannot_mistake_it_for_the_driver(emulated):
    assert not hasattr(ctypes.CDLL(None), "emulated_exit")
