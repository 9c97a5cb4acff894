"""How the kernels are compiled and launched."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

ROWS_AT_ONCE = 32  # one warp, which never waits for another
LEAST_TILE = 16  # of `tl.dot`
# Unless it is offered all registers, the assembler may spill a few to fit more warps.
OPTIONS = {"num_stages": 1, "enable_fp_fusion": True, "maxnreg": 255}


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, which would otherwise compile anew for sizes of 1 and multiples of 16."""
    parameters = inspect.signature(function).parameters.values()
    sizes = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=sizes, do_not_specialize_on_alignment=sizes)


def launch(function: Any, programs: int, warps: int, *arguments: Any, **constants: Any) -> None:
    """On the card of the first argument."""
    first: Tensor = arguments[0]
    with torch.cuda.device(first.get_device()):
        function[(programs,)](*arguments, **constants, num_warps=warps, **OPTIONS)


def launch_rows(function: Any, count: int, *arguments: Any, **constants: Any) -> None:
    """With a thread for each of `count` rows. The count is the kernel's last argument."""
    programs = -(-count // ROWS_AT_ONCE)
    launch(function, programs, 1, *arguments, count, **constants, BLOCK=ROWS_AT_ONCE)


def tile(size: int) -> int:
    return max(LEAST_TILE, 1 << (size - 1).bit_length())


def strides(tensor: Tensor, axes: int) -> list[int]:
    """Of the first axes, with zero where one entry is shared."""
    return [tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in range(axes)]
